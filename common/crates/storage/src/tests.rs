//! What the interface promises, on a disk. The programs' scenarios hold an object store to the same.

use thresher_base::Error;

use super::*;

fn folder_with(paths: &[&str]) -> (tempfile::TempDir, Location) {
    let folder = tempfile::tempdir().unwrap();
    let root = Location::from_path(folder.path()).unwrap();
    for path in paths {
        let file = root.join(path);
        create_folder(&file.parent().unwrap()).unwrap();
        write(&file, path.as_bytes()).unwrap();
    }
    (folder, root)
}

#[test]
fn find_descends_only_where_it_is_told_to() {
    let (_folder, root) = folder_with(&["a.x", "b.y", "k=1/c.x", "k=1/other/d.x", "free/e.x", "free/k=2/f.x"]);
    let find = |descends: &dyn Fn(usize, &str) -> bool| of(&root).find(&root, |name| name.ends_with(".x"), descends);
    assert_eq!(find(&|_, name| name.contains('=')).unwrap(), ["a.x", "k=1/c.x"]);
    assert_eq!(find(&|depth, _| depth == 0).unwrap(), ["a.x", "free/e.x", "k=1/c.x"]);
}

#[test]
fn a_write_if_absent_leaves_an_existing_file() {
    let (_folder, root) = folder_with(&["taken"]);
    let write = |name| of(&root).write_if_absent(&root.join("temporary"), &root.join(name), b"new").unwrap();
    assert_eq!((write("taken"), write("free")), (false, true));
    assert_eq!(of(&root).sizes_of(&root, &["taken", "free", "absent"]).unwrap(), [Some(5), Some(3), None]);
}

#[test]
fn remove_matching_keeps_other_files_and_obeys_its_guard() {
    let (_folder, root) = folder_with(&["a/ours", "b/ours", "b/theirs"]);
    let remove = |guard: &dyn Fn() -> Result<()>| of(&root).remove_matching(&root, |name| name == "ours", guard);
    assert_eq!(remove(&|| Err(Error::Cancelled)), Err(Error::Cancelled));
    assert_eq!(names(&root).unwrap(), ["a", "b"]);
    remove(&|| Ok(())).unwrap();
    assert_eq!([names(&root).unwrap(), names(&root.join("b")).unwrap()], [["b"], ["theirs"]]);
}

#[test]
fn a_reader_fails_once_its_file_has_changed() {
    let (_folder, root) = folder_with(&["file"]);
    let listed = list(&root, &root.join("_")).unwrap().unwrap().files.remove(0);
    let reader = Reader::open(&listed).unwrap();
    assert_eq!(reader.range(1..100).unwrap(), b"ile"[..]);
    write(&listed.location, b"longer").unwrap();
    assert_eq!(reader.check_unchanged(), Err(Error::changed(&listed.location)));
}
