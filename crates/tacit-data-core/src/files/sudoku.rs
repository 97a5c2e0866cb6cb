//! 9×9 Sudoku files as they are published.
//!
//! A puzzle is 81 characters on a line, with `.` or `0` for a blank, among any other fields and with or
//! without its solution; or 9 lines of 9 cells. JSON and Parquet need a prompt column, as any other data.

use std::io::Read;
use std::path::Path;

use rayon::prelude::*;
use tacit_core::{Example, Result, require};

use super::{HEAD_BYTES, Place, Row, Sink, decode, extension, json, lines};
use crate::DataConfig;
use crate::tasks::sudoku_grid::{Grid, Search};

const SIZE: usize = 9;
const CELLS: usize = SIZE * SIZE;
const SOLVED_AT_ONCE: usize = 256;
/// Further puzzles without a solution are only counted.
const MOST_WARNINGS: usize = 10;

fn fields(line: &str) -> impl Iterator<Item = &str> {
    line.split(|symbol: char| symbol.is_whitespace() || ",;:|\"'“”‘’".contains(symbol))
        .filter(|field| !field.is_empty())
}

fn is_cell(symbol: &char) -> bool {
    symbol.is_ascii_digit() || *symbol == '.'
}

/// Blanks may be written with some other mark, such as x. That is an error, and not a title to skip.
fn has_one_mark(field: &str) -> bool {
    let mut others = field.chars().filter(|symbol| !is_cell(symbol));
    others.next().is_none_or(|first| others.all(|other| other == first))
}

/// Whether a field is meant as a whole grid, right or wrong, rather than as a name or a rating.
fn is_grid(field: &&str) -> bool {
    let all = field.chars().count();
    let known = field.chars().filter(is_cell).count();
    field.len() >= CELLS / 2 && ((known >= SIZE && has_one_mark(field)) || 10 * (all - known) <= all)
}

fn head(path: &Path) -> String {
    let mut head = Vec::new();
    // What cannot be read is reported by the reader that is then chosen.
    let _ = decode::open(path).map(|text| text.take(HEAD_BYTES).read_to_end(&mut head));
    String::from_utf8_lossy(&head).into()
}

/// Whether a file starts like one of puzzles.
pub fn is_at(path: &Path) -> bool {
    let head = head(path);
    let lines: Vec<_> =
        head.lines().filter(|line| line.chars().filter(is_cell).count() >= SIZE).take(2 * SIZE).collect();
    let is_puzzle = |cells: &str| {
        let digits = ('1'..='9').filter(|&digit| cells.contains(digit)).count();
        (CELLS - SIZE..=CELLS + SIZE).contains(&cells.len())
            && digits >= 7
            && cells.matches(['.', '0']).count() >= CELLS / 4
    };
    let whole = lines.iter().filter(|line| fields(line).filter(is_grid).any(is_puzzle)).count();
    let first: String = lines.iter().take(SIZE).flat_map(|line| fields(line)).collect();
    2 * whole > lines.len() || (is_puzzle(&first) && Grid::parse(&first, SIZE).is_ok())
}

/// Hands each puzzle of a file or folder to `each`, with its solution.
///
/// Where the file has none, one is searched for. If none is found, that is logged and the row has no answer.
pub fn read_each(path: &Path, config: &DataConfig, each: Sink<'_>) -> Result<()> {
    let mut waiting = Vec::new();
    let mut unsolved = 0;
    let mut flush = |waiting: &mut Vec<Row>| {
        for solved in std::mem::take(waiting).into_par_iter().map(solve).collect::<Vec<_>>() {
            let (row, trouble) = solved?;
            if let Some(trouble) = trouble {
                unsolved += 1;
                if unsolved <= MOST_WARNINGS {
                    log::warn!("{}: {trouble}, so it is neither trained on nor scored", row.place);
                }
            }
            each(row)?;
        }
        Ok(())
    };
    super::walk(path, &|file, sink| read_file(file, config, sink), &mut |row| {
        waiting.push(row);
        if waiting.len() == SOLVED_AT_ONCE { flush(&mut waiting) } else { Ok(()) }
    })?;
    flush(&mut waiting)?;
    if unsolved > MOST_WARNINGS {
        log::warn!("{}: {unsolved} puzzles in all were not solved", path.display());
    }
    Ok(())
}

/// The row in the task's own form, and why it has no answer if it has none.
fn solve(mut row: Row) -> Result<(Row, Option<&'static str>)> {
    let parse = |text: &str| Grid::parse(&fields(text).collect::<String>(), SIZE);
    let puzzle = parse(&row.example.prompt).map_err(|error| error.at(&row.place))?;
    require!(
        puzzle.0.contains(&0),
        "{}: this grid has no blank, so it is a solution; give its puzzle as {CELLS} cells, with . or 0 for a blank",
        row.place
    );
    let found = match row.example.answer.as_str() {
        "" => puzzle.solve(),
        given => {
            let given = parse(given).map_err(|error| error.at(format_args!("{}, in the solution", row.place)))?;
            require!(
                given.completes(&puzzle),
                "{}: the solution has a blank or changes a clue; correct it or leave it out",
                row.place
            );
            Search::Solved(given)
        }
    };
    let (answer, trouble) = match found {
        Search::Solved(solution) => (solution.to_string(), None),
        Search::Impossible => (String::new(), Some("this puzzle has no solution")),
        Search::GaveUp => (String::new(), Some("the solver gave up on this puzzle")),
    };
    row.example = Example::new(puzzle.to_string(), answer);
    Ok((row, trouble))
}

fn read_file(path: &Path, config: &DataConfig, sink: Sink<'_>) -> Result<()> {
    if extension(path) == "parquet" || json::looks_like(&head(path)) {
        return super::read_file(path, config, &Default::default(), sink);
    }
    let mut reader = Reader { sink, grid: None, has_whole_lines: false };
    lines::each_line(&mut decode::open(path)?, &Place::of_file(path), |line, place| reader.line(line.trim(), place))?;
    reader.require_no_open_grid()
}

struct Reader<'a> {
    sink: Sink<'a>,
    /// The start and the cells so far of a puzzle of 9 lines.
    grid: Option<(Place, String)>,
    has_whole_lines: bool,
}

impl Reader<'_> {
    fn line(&mut self, line: &str, place: Place) -> Result<()> {
        let line = line.split('#').next().unwrap_or_default();
        let mut grids: Vec<_> = fields(line).filter(is_grid).collect();
        let cells: String = fields(line).collect();
        let count = |kind: fn(&char) -> bool| cells.chars().filter(kind).count();
        let letters = count(|symbol| symbol.is_alphabetic());
        let known = count(is_cell);
        let is_dotted_rule = cells.contains("--") && count(char::is_ascii_digit) == 0;
        if grids.is_empty() && letters == 0 && (known == 0 || is_dotted_rule) {
            // A gap or a rule may stand between the bands of a grid.
            let in_band = self.grid.as_ref().is_some_and(|(_, cells)| !cells.len().is_multiple_of(3 * SIZE));
            return if in_band && line.is_empty() { self.require_no_open_grid() } else { Ok(()) };
        }
        let is_marked_row = cells.chars().count() == SIZE && has_one_mark(&cells);
        if grids.is_empty() && !is_marked_row && letters >= 3 && (letters > known || known < SIZE - 1) {
            if self.has_whole_lines {
                log::warn!("{place}: skipped, as it holds no puzzle");
            }
            return self.require_no_open_grid();
        }
        if grids.is_empty() && cells.chars().count() == CELLS {
            grids.push(&cells);
        }
        if !grids.is_empty() {
            self.require_no_open_grid()?;
            self.has_whole_lines = true;
            if grids.len() > 1 && !grids[0].contains(['.', '0']) && grids[1].contains(['.', '0']) {
                grids.swap(0, 1);
            }
            return (self.sink)(Row::new(Example::new(grids[0], grids.get(1).copied().unwrap_or_default()), place));
        }
        require!(
            !cells.to_uppercase().contains("E+"),
            "{place}: a spreadsheet has rounded this puzzle as a number; import the column as text, and save it again"
        );
        if let Some(stray) = cells.chars().find(|symbol| !is_cell(symbol)) {
            return Err(place.error(format_args!("{stray:?} is no cell; write 1 to 9, or . or 0 for a blank")));
        }
        require!(
            known == SIZE,
            "{place}: this line has {known} cells; give it {CELLS}, or {SIZE} as one row of a grid"
        );
        self.grid.get_or_insert((place, String::new())).1.push_str(&cells);
        match self.grid.take_if(|(_, cells)| cells.len() == CELLS) {
            Some((start, cells)) => (self.sink)(Row::new(Example::new(cells, ""), start)),
            None => Ok(()),
        }
    }

    fn require_no_open_grid(&self) -> Result<()> {
        let short = |(start, cells): &(Place, String)| {
            Err(start.error(format_args!("the grid that starts here has {} rows; give it {SIZE}", cells.len() / SIZE)))
        };
        self.grid.as_ref().map_or(Ok(()), short)
    }
}
