//! The protocol, one exchange at a time. Each file in `scripts` holds commands, and under each what it led to.
//!
//! A line that starts with `>` is a command, which `script.rs` lists, and one that starts with `#` is a remark.
//! The indented lines are written by this test: after a change to the protocol, run it with `TRANSCRIPTS=write`, and
//! read the diff.

mod script;
mod stage;
mod wording;

use std::fs;
use std::path::Path;

use self::stage::Stage;

/// The script's commands and remarks, with what the commands lead to now.
fn transcribe(script: &str) -> String {
    let (mut stage, mut transcript) = (Stage::new(), String::new());
    for line in script.lines().filter(|line| !line.starts_with(' ')) {
        transcript += &format!("{line}\n");
        if let Some(command) = line.strip_prefix("> ") {
            transcript.extend(script::run(&mut stage, command).iter().map(|line| format!("    {line}\n")));
        }
    }
    transcript
}

#[test]
fn each_script_leads_to_its_transcript() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/transcripts/scripts");
    let paths: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!paths.is_empty());
    for path in paths {
        let kept = fs::read_to_string(&path).unwrap();
        let made = transcribe(&kept);
        if std::env::var("TRANSCRIPTS").is_ok_and(|mode| mode == "write") {
            fs::write(&path, made).unwrap();
            continue;
        }
        let place = kept.lines().zip(made.lines()).take_while(|(kept, made)| kept == made).count();
        let (kept, made) = (kept.lines().nth(place), made.lines().nth(place));
        assert_eq!(kept, made, "{}:{}: if this is meant, run with TRANSCRIPTS=write", path.display(), place + 1);
    }
}
