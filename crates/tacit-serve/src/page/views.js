// The report's pictures of a model's thinking. Text reaches the page only as text nodes.

const SVG = ["svg", "path", "text"];

export function element(tag, attributes, ...children) {
  const made = SVG.includes(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

function captioned(title, note, picture) {
  return element("figure", {}, element("figcaption", {}, title, element("small", {}, note)), picture);
}

function table(view, cell) {
  const row = ({ label, cells }) => element("tr", {}, element("th", { class: "label" }, label), ...cells.map(cell));
  return element("div", { class: "scroll" }, element("table", { class: view.kind }, ...view.rows.map(row)));
}

const PICTURES = {
  tokens(view) {
    const cell = (word) => (word === null ? element("td", { class: "open" }, "·") : element("td", {}, word));
    return captioned(view.title, "", table(view, cell));
  },

  numbers(view) {
    const cell = ({ value, colour }) => {
      const made = element("td", { title: value });
      made.style.background = colour;
      return made;
    };
    const scale = `The first channels, from blue at −${view.largest} to red at ${view.largest}.`;
    return captioned(view.title, scale, table(view, cell));
  },

  answers(view) {
    const board = ({ label, cells: { text, right } }) => {
      const name = element("span", { class: "label" }, right ? `${label}, right` : label);
      return element("div", {}, name, element("pre", { class: right ? "right" : "" }, text));
    };
    return captioned(view.title, "", element("div", { class: "boards" }, ...view.rows.map(board)));
  },

  attention({ rows, all }) {
    const side = 12 * rows.length;
    const marks = rows.flatMap(({ label, path, own, target }, index) => [
      element("text", { x: -5, y: 12 * index + 9, "text-anchor": "end" }, label),
      element("path", { d: path, fill: own ? "#e69f00" : "#7fb8d8" }),
      element("text", { x: side + 4, y: 12 * index + 9 }, target ? `→ ${target}` : ""),
    ]);
    const size = { width: side + 150, height: side, viewBox: `-70 0 ${side + 150} ${side}` };
    const part = all > rows.length ? ` These are ${rows.length} of ${all} slots.` : "";
    const note = `The method's own slots are orange, and targets are on the right.${part}`;
    const mask = element("svg", { role: "img", "aria-label": "The attention mask", ...size }, ...marks);
    return captioned("What each slot attends to", note, mask);
  },
};

export function picture(view) {
  return PICTURES[view.kind](view);
}
