//! Runs the fault simulation: `faults SEED` replays one seed step by step, and `faults FIRST..END` runs many.
//! `faults FIRST..END --digests` prints a digest of each run instead.

use std::process::ExitCode;
use std::time::Instant;

use tallyline_faults as faults;

fn main() -> ExitCode {
    let argument = std::env::args().nth(1).unwrap_or_default();
    let range = argument.split_once("..").and_then(|(first, end)| Some(first.parse().ok()?..end.parse().ok()?));
    let start = Instant::now();
    let is_suite = range.is_some();
    let result = match (range, argument.parse()) {
        (Some(seeds), _) if std::env::args().nth(2).is_some_and(|flag| flag == "--digests") => {
            for seed in seeds {
                println!("{seed} {}", faults::digest(seed).map_or_else(|it| it.to_string(), |it| format!("{it:016x}")));
            }
            return ExitCode::SUCCESS;
        }
        (Some(seeds), _) => faults::run_all(seeds),
        (None, Ok(seed)) => faults::replay(seed, &mut |line| println!("{line}")),
        (None, Err(_)) => {
            eprintln!("give one seed, such as 42, or a range, such as 0..1000000");
            return ExitCode::from(2);
        }
    };
    match result {
        Ok(summary) if is_suite && !summary.quiet_checks().is_empty() => {
            print!("{summary}");
            eprintln!("no promise broke, but these checks were never able to fail: {:?}", summary.quiet_checks());
            ExitCode::FAILURE
        }
        Ok(summary) => {
            println!("{summary}every promise held, in {:.1?}", start.elapsed());
            ExitCode::SUCCESS
        }
        Err(failure) => {
            eprintln!("{failure}");
            ExitCode::FAILURE
        }
    }
}
