//! Parquet, Arrow and xlsx. `scripts/samples.py` writes the files that are not made here.

use std::io::{Cursor, Write};

use tacit_data::Split;

use super::*;

#[test]
fn parquet_gives_the_digits_that_were_saved() {
    assert_eq!(input("float32.parquet").examples()[0]["answer"], "0.1");
}

#[test]
fn verls_parquet_has_its_answers_in_a_struct() {
    let read = input("verl.parquet").has_answers(&["42", "48", "54"]).says("\"reward_model.style\"");
    assert!(read.examples()[0]["prompt"].as_str().unwrap().contains('7'));
}

#[test]
fn an_unused_column_is_never_decoded() {
    input("far-timestamp.parquet").has_answers(&["1"]).says(r#"not used: "created", "span";"#);
    read_path(&inputs().join("far-timestamp.parquet"), json!({"id_column": "created"}))
        .refused_with("created holds a date");
}

#[test]
fn a_saved_data_set_has_its_splits_and_not_its_caches() {
    let read = input("saved").is(json!([
        {"prompt": "c", "answer": "0.3", "steps": ["s", "t"]},
        {"prompt": "a", "answer": "0.1", "steps": ["s", "t"]},
        {"prompt": "b", "answer": "0.2", "steps": ["s", "t"]},
    ]));
    assert_eq!(read.rows.as_ref().unwrap()[0].split, Some(Split::Test));
    read.without_warning();
    let whole = std::fs::read(inputs().join("saved/test/data-00000-of-00001.arrow")).unwrap();
    file("a.arrow", &whole[..whole.len() - 20]).refused_with("cannot read this as an Arrow stream");
}

/// A workbook with these sheets, each given as the XML inside its `<worksheet>`.
fn workbook(sheets: &[(&str, &str)]) -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let mut add = |name: &str, text: &str| {
        zip.start_file(name, zip::write::SimpleFileOptions::default().compression_level(Some(1))).unwrap();
        zip.write_all(text.as_bytes()).unwrap();
    };
    let kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let mut listed = String::new();
    let mut links = String::new();
    for (number, (name, xml)) in sheets.iter().enumerate() {
        add(&format!("xl/worksheets/{number}.xml"), &format!("<worksheet>{xml}</worksheet>"));
        listed += &format!(r#"<sheet name="{name}" sheetId="{number}" r:id="r{number}"/>"#);
        links += &format!(r#"<Relationship Id="r{number}" Type="{kind}/worksheet" Target="worksheets/{number}.xml"/>"#);
    }
    add(
        "_rels/.rels",
        &format!(
            r#"<Relationships><Relationship Id="r" Type="{kind}/officeDocument" Target="xl/workbook.xml"/></Relationships>"#
        ),
    );
    add("xl/workbook.xml", &format!(r#"<workbook xmlns:r="{kind}"><sheets>{listed}</sheets></workbook>"#));
    add("xl/_rels/workbook.xml.rels", &format!("<Relationships>{links}</Relationships>"));
    zip.finish().unwrap().into_inner()
}

/// A sheet of cells such as `A1=text`. A number is stored as one, and so is an error.
fn sheet(cells: &str) -> String {
    let cell = |cell: &str| match cell.split_once('=').unwrap() {
        (at, error) if error.starts_with('#') => format!(r#"<c r="{at}" t="e"><v>{error}</v></c>"#),
        (at, number) if number.parse::<f64>().is_ok() => format!(r#"<c r="{at}"><v>{number}</v></c>"#),
        (at, text) => format!(r#"<c r="{at}" t="inlineStr"><is><t>{text}</t></is></c>"#),
    };
    format!("<sheetData><row>{}</row></sheetData>", cells.split(' ').map(cell).collect::<String>())
}

#[test]
fn a_workbook_reads_as_it_looks() {
    assert_eq!(input("sheet.xlsx").rows.unwrap().len(), 5);
    let cells = sheet("B1=Title B3=context C3=question D3=answer B4=P C4=Q D4=0.30000000000000004 C5=R D5=7");
    let merged = format!(r#"{cells}<mergeCells><mergeCell ref="B4:B5"/></mergeCells>"#);
    file("a.xlsx", workbook(&[("About", &sheet("A1=Notes")), ("Sums", &merged)]))
        .is(json!([{"prompt": "P\nQ", "answer": "0.3"}, {"prompt": "P\nR", "answer": "7"}]))
        .says(r#""About": skipped"#);
    file("a.xlsx", workbook(&[("Sums", &sheet("A1=prompt B1=answer A2=Q B2=#DIV/0!"))]))
        .refused_with(r#""Sums", row 2: answer holds the error #DIV/0!"#);
}

#[test]
fn several_sheets_are_splits_or_need_a_choice() {
    let [first, second] = ["1", "2"].map(|answer| sheet(&format!("A1=prompt B1=answer A2=Q B2={answer}")));
    let read = file("a.xlsx", workbook(&[("Train", &first), ("Test", &second)]));
    assert_eq!(read.rows.unwrap()[1].split, Some(Split::Test));
    let both = workbook(&[("Old", &first), ("New", &second)]);
    file("a.xlsx", &both).refused_with("choose one with data.sheet");
    file_with("a.xlsx", &both, json!({"sheet": "new"})).has_answers(&["2"]);
    file_with("a.xlsx", &both, json!({"sheet": "other"})).refused_with(r#"one of ["Old", "New"]"#);
}

#[test]
fn a_workbook_past_its_limits_refused_with() {
    file("a.xlsx", workbook(&[("Wide", &sheet("A1=prompt XFD1048576=x"))])).refused_with("1024 columns");
    let mut claiming = workbook(&[("Large", &sheet("A1=prompt"))]);
    let entry = claiming.windows(4).position(|mark| mark == b"PK\x01\x02").unwrap();
    claiming[entry + 24..entry + 28].copy_from_slice(&(1u32 << 30).to_le_bytes());
    file("a.xlsx", claiming).refused_with("256 MiB unpacked");
    file("a.xlsx", "prompt,answer\n").refused_with("cannot read this as a workbook");
}
