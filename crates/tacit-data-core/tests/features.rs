//! A format whose feature is off gives an error that names the file and the feature.
//!
//! A workspace build turns both features on, so run this with `cargo test -p tacit-data-core`.

#[cfg(not(feature = "parquet"))]
#[test]
fn a_parquet_file_names_the_missing_feature() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("rows.parquet");
    std::fs::write(&path, "PAR1").unwrap();
    let message = tacit_data_core::files::read(&path, &Default::default()).unwrap_err().to_string();
    assert!(message.contains("rows.parquet") && message.contains("feature `parquet`"), "{message}");
}

#[cfg(not(feature = "images"))]
#[test]
fn an_image_names_the_missing_feature() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("dot.png");
    std::fs::write(&path, tacit_data_core::images::to_png(&tacit_core::Pixels::new(1, vec![[0; 3]]))).unwrap();
    let message = tacit_data_core::images::open(path.to_str().unwrap()).unwrap_err().to_string();
    assert!(message.contains("dot.png") && message.contains("feature `images`"), "{message}");
}
