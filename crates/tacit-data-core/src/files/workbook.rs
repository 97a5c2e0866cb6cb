//! Excel workbooks, in the xlsx format.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

use calamine::{DataRef, Dimensions, ExcelDateTime, Reader as _, SheetType, SheetVisible, Xlsx};
use tacit_core::{Error, Result, require};

use super::cell::{Cell, Record, key};
use super::guard::guarded;
use super::header::{self, Header, SEARCHED_ROWS};
use super::reader::Reader;
use super::row::Place;
use crate::Split;

/// The most bytes in a workbook once it is unpacked, and in the texts of a sheet once shared ones are copied.
const MAX_BYTES: u64 = 256 << 20;
const MAX_COLUMNS: u32 = 1024;
const MAX_CELLS: usize = 8_000_000;

type Workbook = Xlsx<BufReader<File>>;
/// The cells that hold something, by row and column.
type Cells = BTreeMap<u32, Vec<(u32, Cell)>>;

struct Sheet {
    name: String,
    cells: Cells,
    header: Header,
}

pub fn read(path: &Path, reader: &mut Reader<'_>) -> Result<()> {
    let file = reader.file.clone();
    let config = reader.config;
    let open = || File::open(path).map(BufReader::new).map_err(|cause| Error::reading(path, cause));
    let packed = open()?;
    let size = guarded(|| unpacked_size(packed)).map_err(|cause| unreadable(&file, &cause))?;
    require!(size <= MAX_BYTES, "{}", too_large(&file));
    let source = open()?;
    let mut workbook = guarded(|| Workbook::new(source)).map_err(|cause| unreadable(&file, &cause))?;

    let mut listed = workbook.sheets_metadata().to_vec();
    listed.retain(|sheet| sheet.typ == SheetType::WorkSheet);
    let names: Vec<_> = listed.iter().map(|sheet| sheet.name.clone()).collect();
    listed.retain(|sheet| config.sheet.is_empty() || key(&sheet.name) == key(&config.sheet));
    require!(!listed.is_empty(), "{file}: there is no sheet {:?}; set data.sheet to one of {names:?}", config.sheet);
    let mut sheets = Vec::new();
    let mut skipped = Vec::new();
    let mut budget = Budget { bytes: MAX_BYTES, cells: MAX_CELLS };
    for sheet in listed {
        let cells = cells_of(&mut workbook, &sheet.name, &file.within(&sheet.name), &mut budget)?;
        let texts = |row: &Vec<_>| dense(row).iter().map(|cell| cell.source().to_owned()).collect();
        let head: Vec<_> = cells.values().take(SEARCHED_ROWS).map(texts).collect();
        let header =
            if header::is_numbered(config) { Some(Header::numbered(&head)) } else { Header::find(&head, config) };
        match header.filter(|_| sheet.visible == SheetVisible::Visible || !config.sheet.is_empty()) {
            _ if cells.is_empty() => {}
            Some(header) => sheets.push(Sheet { name: sheet.name, cells, header }),
            None => skipped.push((sheet.name, head)),
        }
    }
    if let (true, Some((name, head))) = (sheets.is_empty(), skipped.first()) {
        return Err(Header::missing(head, config).at(file.within(name)));
    }
    let are_splits = sheets.iter().all(|sheet| Split::mentioned_in(&sheet.name).is_some());
    require!(
        sheets.len() <= 1 || are_splits,
        "{file}: the sheets {:?} all hold examples; choose one with data.sheet, or name them train, validation and test",
        sheets.iter().map(|sheet| &sheet.name).collect::<Vec<_>>()
    );
    for (name, _) in &skipped {
        log::warn!(
            "{}: skipped, as it is hidden or has no columns of examples; data.sheet can name it",
            file.within(name)
        );
    }
    let has_splits = sheets.len() > 1;
    for Sheet { name, cells, header } in sheets {
        let split = Split::mentioned_in(&name).filter(|_| has_splits);
        let sheet = file.within(&name);
        for (index, (row, cells)) in cells.iter().enumerate() {
            let record = header.record(index, dense(cells), sheet.row(u64::from(*row) + 1), &mut reader.notes);
            record.map_or(Ok(()), |record| reader.push(Record { split, ..record }))?;
        }
    }
    Ok(())
}

fn unreadable(place: &Place, cause: &str) -> Error {
    place.error(format_args!(
        "cannot read this as a workbook ({cause}); save it again as xlsx without a password, or as CSV"
    ))
}

fn too_large(place: &Place) -> Error {
    place.error(format_args!(
        "this is over a workbook's limits of {} MiB unpacked, {MAX_COLUMNS} columns and {MAX_CELLS} cells; save it as CSV",
        MAX_BYTES >> 20
    ))
}

/// Stops just past the limit. The sizes that the archive states settle most cases at once, but may be false.
fn unpacked_size(file: BufReader<File>) -> zip::result::ZipResult<u64> {
    let mut archive = zip::ZipArchive::new(file)?;
    if archive.decompressed_size().is_some_and(|stated| stated > MAX_BYTES.into()) {
        return Ok(u64::MAX);
    }
    (0..archive.len()).try_fold(0, |size: u64, index| {
        let room = (MAX_BYTES + 1).saturating_sub(size);
        Ok(size + io::copy(&mut archive.by_index(index)?.take(room), &mut io::sink())?)
    })
}

/// What a workbook may still take.
struct Budget {
    bytes: u64,
    cells: usize,
}

impl Budget {
    fn add(&mut self, cells: &mut Cells, (row, column): (u32, u32), cell: Cell) -> Option<()> {
        self.bytes = self.bytes.checked_sub(cell.source().len() as u64)?;
        self.cells = self.cells.checked_sub(1).filter(|_| column < MAX_COLUMNS)?;
        cells.entry(row).or_default().push((column, cell));
        Some(())
    }
}

fn cells_of(workbook: &mut Workbook, name: &str, place: &Place, budget: &mut Budget) -> Result<Cells> {
    let failed = |cause: String| unreadable(place, &cause);
    let merged = guarded(|| workbook.merge_cells_by_sheet_name(name)).map_err(failed)?;
    let mut source = guarded(|| workbook.worksheet_cells_reader(name)).map_err(failed)?;
    let mut cells = Cells::new();
    while let Some(stored) = guarded(|| source.next_cell()).map_err(failed)? {
        let cell = cell(stored.get_value());
        if !cell.is_blank() {
            budget.add(&mut cells, stored.get_position(), cell).ok_or_else(|| too_large(place))?;
        }
    }
    // A cell that is merged downward belongs to each of its rows.
    for Dimensions { start: (top, column), end: (bottom, _) } in merged {
        let first = cells.get(&top).and_then(|row| row.iter().find(|(own, _)| *own == column)).cloned();
        let Some((_, cell)) = first.filter(|_| top < bottom) else { continue };
        for row in cells.range(top + 1..=bottom).map(|(&row, _)| row).collect::<Vec<_>>() {
            budget.add(&mut cells, (row, column), cell.clone()).ok_or_else(|| too_large(place))?;
        }
    }
    Ok(cells)
}

fn dense(row: &[(u32, Cell)]) -> Vec<Cell> {
    let width = row.iter().map(|&(column, _)| column as usize + 1).max().unwrap_or(0);
    let mut cells = vec![Cell::Text(String::new()); width];
    row.iter().for_each(|(column, cell)| cells[*column as usize] = cell.clone());
    cells
}

fn cell(stored: &DataRef<'_>) -> Cell {
    let text = |text: &str| Cell::Text(text.replace("\r\n", "\n").replace('\r', "\n"));
    match stored {
        DataRef::Empty => text(""),
        DataRef::Bool(flag) => Cell::Text(flag.to_string()),
        DataRef::Int(number) => Cell::Text(number.to_string()),
        // Excel shows 15 digits, and so 0.1 + 0.2 as 0.3.
        DataRef::Float(number) if number.fract() == 0.0 => Cell::Text(number.to_string()),
        DataRef::Float(number) => Cell::Text(format!("{number:.14e}").parse().unwrap_or(*number).to_string()),
        DataRef::SharedString(shared) => text(shared),
        DataRef::String(own) | DataRef::DateTimeIso(own) | DataRef::DurationIso(own) => text(own),
        DataRef::DateTime(moment) => {
            date(moment).map_or(Cell::Broken("a date that is out of range".into()), Cell::Text)
        }
        DataRef::Error(error) => Cell::Broken(format!("the error {error}")),
    }
}

/// A date, a time of day, or both, as in ISO 8601.
fn date(moment: &ExcelDateTime) -> Option<String> {
    let days = Some(moment.as_f64()).filter(|days| (0.0..2_958_466.0).contains(days))?;
    let seconds = (days * 86_400.0).round() as u64;
    let clock = |hours: u64| format!("{hours:02}:{:02}:{:02}", seconds / 60 % 60, seconds % 60);
    if moment.is_duration() || days < 1.0 {
        return Some(clock(seconds / 3600));
    }
    let (year, month, day, ..) = moment.to_ymd_hms_milli();
    let date = format!("{year:04}-{month:02}-{day:02}");
    Some(if seconds.is_multiple_of(86_400) { date } else { format!("{date} {}", clock(seconds / 3600 % 24)) })
}
