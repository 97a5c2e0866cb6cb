//! A JSON object that holds many rows: a wrapped list, an object of splits, or one of pandas' layouts.

use std::collections::HashMap;

use tacit_core::{Result, require};

use super::cell::{Cell, Field, Record};
use super::form::names::known;
use super::reader::Reader;
use crate::Split;

/// What a BIG-bench task says once for all its examples.
const SHARED: &str = "task_prefix";

type Rows = Vec<Vec<Field>>;

/// The objects in a list of them.
fn objects(cell: &Cell) -> Option<Rows> {
    let items = cell.items().filter(|items| cell.is_nested() && !items.is_empty())?;
    items.iter().map(|item| item.fields().filter(|_| item.is_nested())).collect()
}

fn is_message(fields: &[Field]) -> bool {
    let has = |keys: [&str; 2]| fields.iter().any(|field| keys.contains(&field.key.as_str()));
    has(["role", "from"]) && has(["content", "value"])
}

/// Hands on the rows of a top-level object. Only a file's sole object may be a whole table.
pub fn unpack(record: Record, is_sole: bool, reader: &mut Reader<'_>) -> Result<()> {
    let fields = &record.fields;
    if !fields.iter().any(|field| field.cell.is_nested()) {
        return reader.push(record);
    }
    let is_known = known(fields.iter().map(|field| field.name.as_str()), reader.config) > 0;
    let split_of = |field: &Field| Split::mentioned_in(&field.name).filter(|_| field.cell.is_nested());
    if is_sole && !is_known && fields.iter().any(|field| split_of(field).is_some()) {
        for field in fields {
            let rows = objects(&field.cell).or_else(|| table(&field.cell.fields()?, reader).ok()?);
            match rows.zip(split_of(field)) {
                Some((rows, split)) => {
                    let place = record.place.within(&field.name);
                    push_rows(rows, &Record { split: Some(split), ..Record::new(Vec::new(), place) }, reader)?;
                }
                None if field.cell.is_blank() => {}
                None => reader.notes.unused(&field.name),
            }
        }
        return Ok(());
    }
    if is_sole && let Some(rows) = table(fields, reader).map_err(|error| error.at(&record.place))? {
        return push_rows(rows, &record, reader);
    }
    let holds_rows = |field: &Field| objects(&field.cell).filter(|rows| !is_message(&rows[0]));
    let mut lists: Vec<_> =
        fields.iter().filter(|_| !is_known).filter_map(|field| Some((field, holds_rows(field)?))).collect();
    if lists.len() > 1 {
        lists.retain(|(_, rows)| known(rows[0].iter().map(|field| field.name.as_str()), reader.config) > 0);
    }
    lists.retain(|(field, _)| !reader.config.ignores(&field.key));
    if let [(first, _), (second, _), ..] = &lists[..] {
        let [first, second] = [first, second].map(|field| &field.name);
        return Err(record.place.error(format_args!(
            "{first:?} and {second:?} both hold rows; list one in data.ignore_columns, or name them train and test"
        )));
    }
    let Some((list, mut rows)) = lists.pop() else { return reader.push(record) };
    for field in fields.iter().filter(|field| field.key != list.key && !field.cell.is_blank()) {
        if field.key == SHARED {
            rows.iter_mut().for_each(|row| row.push(field.clone()));
        } else if !reader.config.ignores(&field.key) {
            reader.notes.unused(&field.name);
        }
    }
    push_rows(rows, &record, reader)
}

fn push_rows(rows: Rows, holder: &Record, reader: &mut Reader<'_>) -> Result<()> {
    let record = |(fields, number)| Record { fields, place: holder.place.row(number), split: holder.split };
    rows.into_iter().zip(1..).map(record).try_for_each(|record| reader.push(record))
}

/// The rows of an object that is a table: by columns, by index, or as `columns` beside `data`.
fn table(fields: &[Field], reader: &Reader<'_>) -> Result<Option<Rows>> {
    let count_known = |fields: &[Field]| known(fields.iter().map(|field| field.name.as_str()), reader.config);
    let named = |key: &str| fields.iter().find(|field| field.key == key).map(|field| &field.cell);
    if let (Some(names), Some(data)) = (named("columns"), named("data").and_then(Cell::items)) {
        let names = names.list("columns")?;
        let row = |(row, number): (&Cell, usize)| {
            let cells = row.items().unwrap_or_default();
            require!(
                cells.len() == names.len(),
                "row {number} has {} values for {} columns; give one for each",
                cells.len(),
                names.len()
            );
            Ok(names.iter().zip(cells).map(|(name, cell)| Field::new(name, cell)).collect())
        };
        return data.iter().zip(1..).map(row).collect::<Result<_>>().map(Some);
    } else if fields.is_empty() || !fields.iter().all(|field| field.cell.is_nested()) {
        return Ok(None);
    }

    if let Some(columns) = fields.iter().map(|field| field.cell.items()).collect::<Option<Vec<_>>>() {
        // One row may be all lists too, of messages. A wrapper is one list of objects.
        let has_messages = columns.iter().flat_map(|cells| cells.first()?.fields()).any(|first| is_message(&first));
        if has_messages || (count_known(fields) == 0 && fields.iter().any(|field| objects(&field.cell).is_some())) {
            return Ok(None);
        }
        let length = columns[0].len();
        require!(
            columns.iter().all(|cells| cells.len() == length),
            "this object's lists have the lengths {:?}; give each column one value for each row",
            columns.iter().take(30).map(Vec::len).collect::<Vec<_>>()
        );
        let row = |row: usize| {
            fields.iter().zip(&columns).map(|(field, cells)| Field::new(&field.name, cells[row].clone())).collect()
        };
        return Ok(Some((0..length).map(row).collect()));
    }

    let Some(inner) = fields.iter().map(|field| field.cell.fields()).collect::<Option<Vec<_>>>() else {
        return Ok(None);
    };
    let has_index = |field: &Field| inner.iter().all(|others| others.iter().any(|other| other.name == field.name));
    let is_numbered = inner[0].first().is_some_and(|first| first.name.parse::<u64>().is_ok());
    if is_numbered || (count_known(fields) > 0 && inner[0].first().is_some_and(has_index)) {
        let mut rows = Rows::new();
        let mut row_of_index = HashMap::new();
        for (column, cells) in fields.iter().zip(inner) {
            for Field { name: index, cell, .. } in cells {
                let row = *row_of_index.entry(index).or_insert(rows.len());
                rows.resize_with(rows.len().max(row + 1), Vec::new);
                rows[row].push(Field::new(&column.name, cell));
            }
        }
        return Ok(Some(rows));
    }
    let with_id = |(number, (field, mut row)): (usize, (&Field, Vec<Field>))| {
        if field.name != number.to_string() && !row.iter().any(|field| field.key == "id") {
            row.push(Field::new("id", Cell::Text(field.name.clone())));
        }
        row
    };
    Ok((count_known(fields) == 0).then(|| fields.iter().zip(inner).enumerate().map(with_id).collect()))
}
