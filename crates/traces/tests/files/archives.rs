use std::io::{Cursor, Write};

use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use crate::{assert_noted, assert_refused, gzip, order, read};

fn zip(method: CompressionMethod, files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut writer = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in files {
        writer.start_file(*name, SimpleFileOptions::default().compression_method(method)).unwrap();
        writer.write_all(content).unwrap();
    }
    writer.finish().unwrap().into_inner()
}

fn deflated(files: &[(&str, &[u8])]) -> Vec<u8> {
    zip(CompressionMethod::Deflated, files)
}

/// Changes the size that the index states for each file.
fn with_stated_size(mut archive: Vec<u8>, size: u32) -> Vec<u8> {
    for start in 0..archive.len() {
        if archive[start..].starts_with(b"PK\x01\x02") {
            archive[start + 24..start + 28].copy_from_slice(&size.to_le_bytes());
        }
    }
    archive
}

#[test]
fn an_archive_stands_for_its_files() {
    assert_eq!(order(read(deflated(&[("one.csv", b"time,player\n2,a\n1,b\n")]), "")), "b a");
    assert_refused(read(deflated(&[("one.csv", b"time\n1\n")]), ""), &["file one.csv, line 1", "--player-column"]);
    let files = [("x/", &b""[..]), ("x/a.csv", b"time\n2\n"), ("x/b.csv.gz", &gzip("time\n1\n")), ("x/._a.csv", b"\0")];
    assert_noted(read(deflated(&files), ""), "b a", &["._a.csv", "skipped"]);
    assert_eq!(order(read(deflated(&[("a/x.log", b"time\n2\n"), ("b/x.log", b"time\n1\n")]), "")), "b/x a/x");
}

#[test]
fn a_damaged_archive_is_refused() {
    let mut archive = zip(CompressionMethod::Stored, &[("a", b"player\nabc\n")]);
    for length in 4..archive.len() {
        assert_refused(read(&archive[..length], ""), &["zip"]);
    }
    let letter = archive.windows(3).position(|bytes| bytes == b"abc").unwrap();
    archive[letter] = b'x';
    assert_refused(read(archive, ""), &["zip", "damaged"]);
    assert_refused(read(with_stated_size(deflated(&[("a", b"player\nabc\n")]), 8), ""), &["zip", "damaged"]);
}

#[test]
fn an_archive_past_a_limit_is_refused_by_its_index() {
    let large = with_stated_size(deflated(&[("a", b"time\n1\n"), ("b", b"time\n1\n")]), 3 << 30);
    assert_refused(read(large, ""), &["4 GiB"]);
    let names: Vec<_> = (0..=10_000).map(|number| number.to_string()).collect();
    let files: Vec<_> = names.iter().map(|name| (name.as_str(), &b""[..])).collect();
    assert_refused(read(zip(CompressionMethod::Stored, &files), ""), &["10,000 files"]);
}

#[test]
fn other_containers_get_their_own_advice() {
    assert_refused(read(deflated(&[("[Content_Types].xml", b"<Types/>")]), ""), &["spreadsheet", "CSV"]);
    assert_refused(read(deflated(&[("in.zip", &deflated(&[("a", b"x")]))]), ""), &["in.zip", "unpack"]);
    let mut bzipped = deflated(&[("a", b"x")]);
    let index = bzipped.windows(4).position(|bytes| bytes == b"PK\x01\x02").unwrap();
    bzipped[index + 10] = 12;
    assert_refused(read(bzipped, ""), &["not deflate", "unpack"]);
    assert_refused(read(b"PAR1\x15\x04\0\0PAR1", ""), &["Parquet", "duckdb"]);
    assert_eq!(order(read("PAR1,player\nx,a\n", "")), "a");
}
