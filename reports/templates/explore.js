// The report's two explorers. Their figures come from portfolio/exploring.py and table/lookup.py.
// Labels are the user's own, so they enter the page only as text.
"use strict";

const percent = (thousandths, decimals) => `${(thousandths / 10).toFixed(decimals)}%`;
const count = (value, decimals = 0) =>
  value.toLocaleString("en", { minimumFractionDigits: decimals, maximumFractionDigits: decimals });
const cell = (text, kind = "") => $("<td>").addClass(kind).text(text);
const paragraph = (text, kind = "") => $("<p>").addClass(kind).text(text);

/** Fill a list with [value, label] pairs. It keeps the label that was chosen, if that is still offered. */
function offer(list, choices) {
  const chosen = list.find(":selected").text();
  list.empty().append(choices.map(([value, label]) => $("<option>").val(value).text(label)));
  list.val((choices.find(([, label]) => label === chosen) ?? choices[0])[0]);
  list.parent().toggle(choices.length > 1);
}

/** A form of labelled fields, and the place for its answer. */
function lay(explorer, fields) {
  const form = $("<form>").on("submit", false);
  for (const [label, field] of Object.entries(fields)) {
    form.append($("<label>").text(label).append(field.attr("aria-label", label)));
  }
  const answer = $("<div>").attr("aria-live", "polite");
  explorer.append(form, answer);
  return [form, answer];
}

function table(caption, header, rows) {
  const heads = header.map((label, place) => $("<th>").toggleClass("n", place > 0).text(label));
  return $("<div>").addClass("table").append(
    $("<table>").append(
      $("<caption>").text(caption),
      $("<thead>").append($("<tr>").append(heads)),
      $("<tbody>").append(rows.map((cells) => $("<tr>").append(cells))),
    ),
  );
}

/** A cell's ratio and interval as text, or why it has none. */
function ratioOf(figures, weight, decimals) {
  if (!figures) return { text: "" };
  if (figures === 1) return { text: "withheld" };
  const [ratio, lower, upper, step = 1] = weight === "lives" ? figures.slice(2, 5) : figures.slice(5);
  if (ratio === undefined) return { text: "too few" };
  return {
    text: percent(ratio, decimals),
    interval: `${percent(lower, decimals)} to ${percent(upper, decimals)}`,
    rounding: step > (decimals ? 1 : 10) ? `nearest ${step / 10}%` : "",
    shade: upper < 1000 ? "light" : lower > 1000 ? "heavy" : "",
  };
}

/** Only a very large study, such as a nation's, can tell tenths of a per cent apart. */
function decimalsOf(basis) {
  const [, , , lower, upper] = Object.values(basis.tables[""][0]);
  return upper - lower < 20 ? 1 : 0;
}

function oneWay(basis, first, weight) {
  const { title, levels } = basis.factors[first] ?? { title: "", levels: [] };
  const rounded = weight === "amounts";
  const row = (label, figures) => {
    const found = ratioOf(figures, weight, decimalsOf(basis));
    const counts = figures.length ? [count(figures[0]), count(figures[1], 1)] : ["", ""];
    const rest = [found.interval ?? "", ...(rounded ? [found.rounding ?? ""] : [])];
    return [
      cell(label),
      ...counts.map((text) => cell(text, "n")),
      cell(found.text, `n ${found.shade ?? ""}`),
      ...rest.map((text) => cell(text, "n")),
    ];
  };
  const rows = levels.map((level, place) => row(level, basis.tables[first][place]));
  const header = [title, "Deaths", "Expected deaths", "A/E", "95% interval", ...(rounded ? ["Rounded to"] : [])];
  return table(`A/E by ${weight} on ${basis.name}`, header, [...rows, row("All", basis.tables[""][0])]);
}

function twoWay(basis, first, second, weight) {
  const [down, across] = [basis.factors[first], basis.factors[second]];
  const pair = basis.tables[[first, second].sort((a, b) => a - b).join()];
  const at = (row, column) =>
    pair[first < second ? row * across.levels.length + column : column * down.levels.length + row];
  const entry = (figures) => {
    const found = ratioOf(figures, weight, decimalsOf(basis));
    const shown = cell(found.text, `n ${found.shade ?? ""}`);
    if (found.interval) shown.attr("title", [found.interval, found.rounding].filter(Boolean).join(", "));
    return figures.length ? shown.append($("<small>").text(count(figures[0]))) : shown;
  };
  const rows = down.levels.map((level, row) => [
    cell(level),
    ...across.levels.map((_, column) => entry(at(row, column))),
    entry(basis.tables[first][row]),
  ]);
  const totals = [cell("All"), ...basis.tables[second].map(entry), entry(basis.tables[""][0])];
  const caption = `A/E by ${weight} on ${basis.name}, with the deaths beneath. Across: ${across.title.toLowerCase()}`;
  return table(caption, [down.title, ...across.levels, "All"], [...rows, totals]);
}

function exploreRatios(explorer, { bases }) {
  const [expected, rows, columns, weight] = [1, 2, 3, 4].map(() => $("<select>"));
  const [form, answer] = lay(explorer, { "Expected on": expected, By: rows, "And by": columns, Weight: weight });
  offer(expected, bases.map((basis, place) => [place, basis.name]));

  function show() {
    const basis = bases[expected.val()];
    const factors = basis.factors.map((factor, place) => [place, factor.title]);
    offer(rows, factors.length ? factors : [[-1, "nothing"]]);
    const first = Number(rows.val());
    offer(columns, [[-1, "nothing else"], ...factors.filter(([place]) => place !== first)]);
    const second = Number(columns.val());
    offer(weight, (basis.amounts ? ["lives", "amounts"] : ["lives"]).map((name) => [name, name]));
    answer.empty().append(
      second < 0 ? oneWay(basis, first, weight.val()) : twoWay(basis, first, second, weight.val()),
      paragraph("Shaded where the 95% interval lies wholly below 100% (blue) or above it (orange).", "reading"),
    );
  }
  form.on("change", show);
  show();
}

/** The columns that lookup.py packed: duration, age, year, and each layer's log hazard less the last's. */
async function unpack({ packed, rows }) {
  const bytes = Uint8Array.from(atob(packed.slice("base64,".length)), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const size = planes.length / 8;
  return Array.from({ length: size / rows }, (_, column) => {
    let slope = 0;
    let value = 0;
    return Float64Array.from({ length: rows }, (_, row) => {
      let folded = 0;
      for (let plane = 7; plane >= 0; plane--) folded = folded * 256 + planes[plane * size + column * rows + row];
      slope += folded % 2 ? -(folded + 1) / 2 : folded / 2;
      return (value += slope);
    });
  });
}

/** As `significant` in release/trace.py. */
const significant = (value) =>
  new Intl.NumberFormat("en", { maximumSignificantDigits: 6, useGrouping: false }).format(value.toExponential(8));

/** As `arithmetic` in release/trace.py. */
function arithmetic(layers) {
  let terms = [];
  for (const { name, factor, mu } of layers) {
    if (factor !== null) terms.push(`${name} ${significant(factor)}`);
    else if (mu !== null) terms = [`${name} ${significant(mu)}`];
  }
  const { mu } = layers.at(-1);
  if (mu === null) return "The table ends here: q = 1";
  return `${terms.join(" x ")} = hazard ${significant(mu)}, so q = ${significant(-Math.expm1(-mu))}`;
}

function layersAt(row, logs, figures) {
  let log = 0;
  let before = null;
  return figures.layers.map((name, place) => {
    log += logs[place][row];
    const mu = log === figures.noRate ? null : Math.exp(log / figures.scale);
    const factor = mu !== null && before ? mu / before : null;
    before = mu;
    return { name, factor, mu };
  });
}

function exploreRates(explorer, figures) {
  const [lives, duration] = [1, 2].map(() => $("<select>"));
  const [age, year] = [1, 2].map(() => $("<input>").attr("type", "number"));
  const [form, answer] = lay(explorer, { Lives: lives, Age: age, Year: year, Duration: duration });
  const names = figures.classes.map(({ sex, group }) => [sex, group].filter(Boolean).join(", ") || "all");
  offer(lives, names.map((name, place) => [place, name]));
  const distinct = (column) => [...new Set(column)].sort((a, b) => a - b);

  /** Keep a field to the values that the table has, and start it at the one nearest to `usual`. */
  function bound(field, column, usual) {
    const values = distinct(column);
    const [min, max] = [values[0], values.at(-1)];
    field.attr({ min, max }).parent().toggle(max >= 0);
    if (usual !== null) field.val(Math.min(Math.max(usual, min), max));
    return max < 0 ? "any" : `${min} to ${max}`;
  }

  let opened = false;
  async function show() {
    const place = lives.val();
    const own = figures.classes[place];
    const [durations, ages, years, ...logs] = await (own.columns ??= unpack(own));
    if (place !== lives.val()) return;
    const ageSpan = bound(age, ages, opened ? null : 65);
    const yearSpan = bound(year, years, opened ? null : figures.year ?? Infinity);
    opened = true;
    offer(duration, distinct(durations).map((value) => [value, value < 0 ? "ultimate" : String(value)]));
    const [since, x, t] = [duration, age, year].map((field) => parseFloat(field.val()));
    const row = ages.findIndex((a, i) => a === x && durations[i] === since && (years[i] === t || years[i] < 0));
    if (row < 0) {
      const select = since < 0 ? "" : " Not every age has select rates.";
      answer.empty().append(paragraph(`There is no such rate. Ages: ${ageSpan}. Years: ${yearSpan}.${select}`));
      return;
    }
    const layers = layersAt(row, logs, figures);
    const where = [names[place], `age ${x}`, years[row] >= 0 && `year ${t}`, since >= 0 && `duration ${since}`];
    const figure = (value) => cell(value === null ? "" : significant(value), "n");
    answer.empty().append(
      paragraph(arithmetic(layers), "arithmetic"),
      table(
        `The layers of the hazard for ${where.filter(Boolean).join(", ")}`,
        ["Layer", "Factor", "Hazard after it"],
        layers.map(({ name, factor, mu }) => [cell(name), figure(factor), figure(mu)]),
      ),
    );
  }
  form.on("input", show);
  show();
}

$(".explorer").each(function () {
  const explore = { ratios: exploreRatios, rates: exploreRates }[this.dataset.kind];
  explore($(this), JSON.parse(this.dataset.figures));
});
