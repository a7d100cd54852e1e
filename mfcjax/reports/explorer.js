// The report's explorer. Its data come from explorer.py. Users' text reaches the page only as text nodes, or escaped.
"use strict";
(() => {
  const find = (selector) => document.querySelector(selector);
  const study = JSON.parse(find("#explored").textContent);
  const range = (count) => Array.from({ length: count }, (_, i) => i);

  function add(parent, tag, properties = {}, ...children) {
    const element = Object.assign(document.createElement(tag), properties);
    element.append(...children);
    return parent.appendChild(element);
  }

  // Data. A run is its index in the flattened grid, in which the draws run fastest.

  function unpack({ type, bytes }) {
    const text = atob(bytes), raw = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) raw[i] = text.charCodeAt(i);
    return new { f4: Float32Array, f8: Float64Array, u1: Uint8Array }[type](raw.buffer);
  }

  const { axes, quantities, limits, marks, draws, designs } = study;
  [...quantities, ...axes].forEach((part) => (part.values &&= unpack(part.values)));
  for (const table of designs ? [designs.choices, designs.worst] : []) {
    for (const name in table) table[name] = unpack(table[name]);
  }
  marks.forEach((mark) => (mark.bits = unpack(mark.bits)));
  limits.forEach((limit) => (limit.of = quantities.find((quantity) => quantity.name === limit.metric)));
  axes.reduceRight((stride, axis) => (axis.stride = stride) * axis.size, draws || 1);
  axes.forEach((axis) => (axis.index = axis.start ?? 0));
  const controllers = axes.find((axis) => axis.name === "controller");
  const swept = axes.filter((axis) => axis !== controllers && axis.size > 1);
  const metrics = quantities.filter((quantity) => !quantity.key);

  const valueOf = (quantity, run) => quantity.values[quantity.drawn ? run % draws : run];
  const indexOn = (axis, run) => Math.floor(run / axis.stride) % axis.size;
  const failed = (run) => Number.isNaN(valueOf(metrics[0], run));
  const active = () => limits.filter((limit) => limit.value !== null);

  function keeps(run) {
    return !failed(run) && active().every(({ of, lower, value }) => {
      const bound = of.values instanceof Float32Array ? Math.fround(value) : value;
      return lower ? valueOf(of, run) >= bound : valueOf(of, run) <= bound;
    });
  }

  // A design is its index in `designs`, which holds only those that can be the best.

  const worstOf = (metric, lower) => designs.worst[`${metric} ${lower ? "≥" : "≤"}`];
  const controllerOf = (run) => study.controllers[controllers ? indexOn(controllers, run) : 0];
  const heeded = (among, controller) => among.filter((axis) => !controller.ignored.includes(axis.name));

  function bestDesign(panel, judged) {
    const isOwn = (design) => (designs.choices.controller?.[design] ?? 0) === panel.index;
    const keepsAll = (design) => active().every(({ metric, lower, value }) =>
      lower ? worstOf(metric, true)[design] >= value : worstOf(metric, false)[design] <= value);
    const score = (design) => judged.badness * worstOf(judged.name, judged.badness < 0)[design];
    const eligible = range(designs.count).filter((design) => isOwn(design) && keepsAll(design));
    return eligible.reduce((a, b) => (score(b) < score(a) ? b : a), eligible[0]);
  }

  // Text. Numbers follow `result` and `margin` in wording.py.

  function written(value, digits) {
    const power = Number(value.toExponential(digits - 1).split("e")[1]), rounded = Number(value.toPrecision(digits));
    const plain = rounded.toLocaleString("en-US", { maximumSignificantDigits: digits });
    return (power >= -4 && power < 7 ? plain : rounded.toExponential().replace("+", "")).replace(/^-/, "−");
  }

  function number(quantity, value) {
    const size = Math.abs(value), decade = (x) => Math.floor(Math.log10(x) + 1e-9);
    if (quantity.key) return written(value, 4);
    const misleads = (digits) => [1, 2].some((level) => value > level && Number(value.toPrecision(digits)) === level);
    if (quantity.isMargin) return written(value, [3, 4, 5].find((digits) => !misleads(digits)) ?? 6);
    if (size < quantity.floor) {
      const power = 10 ** decade(quantity.floor);
      return `< ${written(Math.ceil(quantity.floor / power - 1e-9) * power, 1)}`;
    }
    const last = Math.ceil(Math.log10((1e-3 * size + quantity.floor) / 2));
    return size ? written(value, Math.max(decade(size) - last + 1, 1)) : "0";
  }

  function amount(quantity, value) {
    if (!Number.isFinite(value)) return `${quantity.words}: ${quantity.infinite}`;
    const unit = quantity.unit === "°" ? "°" : ` ${quantity.unit}`;
    return `${quantity.words} ${quantity.key ? "= " : ""}${number(quantity, value)}${unit}`.trim();
  }

  function setting(axis, index) {
    return axis === controllers ? axis.texts[index] : `${axis.words} = ${axis.texts[index]} ${axis.unit}`.trim();
  }

  const placeOf = (run, among) => among.map((axis) => setting(axis, indexOn(axis, run)));
  const escaped = (text) => text.replace(/[&<>$]/g, (letter) => `&#${letter.charCodeAt(0)};`); // plotly reads markup

  function described(run) {
    const told = (quantity) => amount(quantity, valueOf(quantity, run));
    const parameters = heeded(quantities, controllerOf(run)).filter((quantity) => quantity.key).map(told);
    const outcome = failed(run) ? ["failed run"] : metrics.map(told);
    const marked = marks.filter(({ bits }) => (bits[run >> 3] >> (run & 7)) & 1).map((mark) => mark.label);
    const place = [...placeOf(run, heeded(axes, controllerOf(run))), ...parameters].join(", ");
    return `${place}: ${[...outcome, ...marked].join(", ")}`;
  }

  const describe = (run) => (find("#pointed").textContent = described(run));

  function replay(run) {
    const entries = [
      ...heeded(axes, controllerOf(run)).filter((axis) => axis.key).map((axis) => `${axis.key} = ${axis.toml[indexOn(axis, run)]}`),
      ...heeded(quantities, controllerOf(run)).filter((quantity) => quantity.key)
        .map((quantity) => `${quantity.key} = ${valueOf(quantity, run)}`),
    ];
    find("#replay pre").textContent = ["[set]", ...study.fixed, ...entries, ""].join("\n");
    find("#replay button").textContent = "Copy";
    find("#replay").hidden = false;
  }

  find("#replay button").onclick = async ({ target }) => {
    getSelection().selectAllChildren(find("#replay pre"));
    try {
      await navigator.clipboard.writeText(find("#replay pre").textContent);
      target.textContent = "Copied";
    } catch {
      target.textContent = "Selected: press Ctrl+C";
    }
  };

  // Charts. Each kind takes the first run of its slice, and gives its runs, traces and axes.

  const first = quantities.find((quantity) => quantity.name === study.first);
  const mattering = swept.filter((axis) => study.controllers.some((controller) => heeded([axis], controller).length));
  const leading = mattering.find((axis) => axis.name === "epsilon") ?? mattering[0];
  const chosen = draws
    ? { shown: first, x: metrics.find((metric) => metric !== first) ?? quantities.find((q) => q.drawn) }
    : { shown: first, x: leading, y: mattering.find((axis) => axis !== leading) };
  const free = () => (draws ? [] : [chosen.x, chosen.y].filter(Boolean));

  function plotted(quantity, run) {
    const value = valueOf(quantity, run);
    if (!Number.isFinite(value)) return null;
    return value && Math.abs(value) < quantity.floor ? Math.sign(value) * quantity.floor : value;
  }

  // A quantity keeps its scale while a slider moves, unless some runs lie far beyond it.
  function extentOf({ low, high, log, clipped }) {
    const [a, b] = log ? [low, high].map(Math.log10) : [low, high], margin = Math.max(0.04 * (b - a), 0.005 * Math.abs(b));
    return clipped || !margin ? undefined : [a - margin, b + margin];
  }

  function scaleOf(axis) {
    const ends = axis.edges ? [axis.edges[0], axis.edges.at(-1)] : [axis.low, axis.high];
    return {
      title: { text: escaped(axis.label), standoff: 6 },
      type: axis.log ? "log" : "linear",
      range: axis.edges ? ends.map((end) => (axis.log ? Math.log10(end) : end)) : extentOf(axis),
      automargin: true,
      exponentformat: "e",
      zeroline: false,
      fixedrange: true, // so that a finger scrolls the page
      ...(axis.log && !axis.clipped ? labelled(roundValues(...ends)) : {}),
      ...(axis.ranked ? { tickvals: axis.places, ticktext: axis.texts } : {}),
    };
  }

  // The ticks of a logarithmic scale.
  function roundValues(low, high) {
    const decades = Math.log10(high / low), first = Math.floor(Math.log10(low)), stride = Math.ceil(decades / 7) || 1;
    const leading = decades > 3 ? [1] : decades > 1 ? [1, 2, 5] : [1, 1.5, 2, 3, 5, 7];
    const values = range(Math.ceil(decades / stride) + 2).flatMap((i) => leading.map((x) => x * 10 ** (first + i * stride)));
    return values.filter((value) => value >= low && value <= high);
  }

  function labelled(values, to = (x) => x) {
    return { tickvals: values.map(to), ticktext: values.map((value) => written(value, 3)) };
  }

  function colouring({ low, high, log, signed }) {
    if (signed) {
      // Each sign gets half of the colours, however small its side is.
      const [down, up] = [Math.max(-low, 1e-3), Math.max(high, 1e-3)], to = (x) => x / (x < 0 ? down : up);
      return { to, ends: [-1, 1], ticks: labelled([-down, -down / 2, 0, up / 2, up], to), scale: study.scales.signed };
    }
    const to = log ? Math.log10 : (x) => x, top = Math.max(high, low + 0.01 * Math.abs(low)) || 1;
    const ticks = log ? labelled(roundValues(low, top), to) : {};
    return { to, ends: [to(low), to(top)], ticks, scale: study.scales.plain };
  }

  function map(start) {
    const { x, y, shown } = chosen, { to, ends, ticks, scale } = colouring(shown);
    const runs = range(y.size).map((row) => range(x.size).map((column) => start + row * y.stride + column * x.stride));
    const layer = (value) => ({
      type: "heatmap", x: x.edges, y: y.edges, z: runs.map((row) => row.map(value)), hoverinfo: "skip", showscale: false,
    });
    const cover = (where, colour) =>
      runs.flat().some(where) ? [{ ...layer((run) => (where(run) ? 1 : null)), colorscale: [[0, colour], [1, colour]] }] : [];
    const colours = {
      ...layer((run) => (plotted(shown, run) === null ? null : to(plotted(shown, run)))),
      customdata: runs, hoverinfo: "none", showscale: true, colorscale: scale, zmin: ends[0], zmax: ends[1],
      colorbar: {
        title: { text: escaped(shown.label), side: "right" }, thickness: 12, outlinewidth: 0, xpad: 4, ypad: 0,
        exponentformat: "e", ...ticks,
      },
    };
    const endless = cover((run) => valueOf(shown, run) === Infinity, "#f4a6c8");
    const pale = cover((run) => !failed(run) && !keeps(run), "rgba(255,255,255,0.72)");
    return { runs: runs.flat(), traces: [colours, ...endless, ...pale], x, y, isMap: true };
  }

  function points(start, x, colour) {
    const { shown } = chosen;
    const runs = draws ? range(draws).map((i) => start + i) : range(x.size).map((i) => start + i * x.stride);
    const point = (run) => [draws ? plotted(x, run) : x.places[indexOn(x, run)], plotted(shown, run)];
    const trace = {
      x: runs.map((run) => point(run)[0]), y: runs.map((run) => point(run)[1]), customdata: runs, hoverinfo: "none",
      mode: draws ? "markers" : "lines+markers", line: { color: "#ccc" },
      marker: { size: draws ? 4 : 8, color: runs.map((run) => (keeps(run) ? colour : "#bbb")), line: { width: 0 } },
    };
    return { runs, traces: [trace], x, y: shown, isMap: false };
  }

  function lineAt(name, value, color) {
    const other = name === "x" ? "y" : "x";
    const across = { [`${other}ref`]: "paper", [`${other}0`]: 0, [`${other}1`]: 1 };
    return { type: "line", [`${name}0`]: value, [`${name}1`]: value, ...across, line: { color, dash: "dash", width: 1 } };
  }

  function limitLines(chart) {
    return active().flatMap(({ of, value }) => ["x", "y"].filter((name) => chart[name] === of).map((name) => lineAt(name, value, "#444")));
  }

  // The star stands on the design's choices. Along a condition it has no place, so a line runs across the chart.
  function markDesign(chart, panel, design) {
    const valueOn = (axis) => designs.choices[axis.name]?.[design];
    const placeOn = (axis) => (axis.ranked ? axis.values.findIndex((value) => value >= valueOn(axis)) : valueOn(axis));
    const [x, y] = [chart.x, chart.y].map((axis) => (swept.includes(axis) ? placeOn(axis) : undefined));
    if (x === undefined && y === undefined) return;
    const isElsewhere = heeded(swept, panel.controller).some((axis) =>
      !free().includes(axis) && axis.name in designs.choices && axis.values[axis.index] !== valueOn(axis));
    const side = (name, place, axis) => place === undefined
      ? { [name]: 1, [`${name}ref`]: "paper" }
      : { [name]: axis.log ? Math.log10(place) : place };
    const font = { size: 20, color: isElsewhere ? "#888" : "#fff", shadow: "0 0 2px #000, 0 0 2px #000, 0 0 2px #000" };
    const centred = { showarrow: false, xanchor: "center", yanchor: "middle" };
    chart.notes.push({ text: "★", font, ...centred, ...side("x", x, chart.x), ...side("y", y, chart.y) });
    const colour = chart.isMap ? "#fff" : "#888";
    if (y === undefined) chart.shapes.push(lineAt("x", x, colour));
    if (x === undefined) chart.shapes.push(lineAt("y", y, colour));
  }

  // A study that has no margin among its metrics knows those of the designs that it names.
  function marginsOf(design) {
    if (!designs.margins || metrics.some((metric) => metric.isMargin)) return "";
    if (designs.margins[design]) return ` It has ${designs.margins[design]}.`;
    return " Its margins are not known: add sensitivity_peak to the study's metrics.";
  }

  function verdictOnDesigns(chart, panel) {
    const judged = chosen.shown.key ? first : chosen.shown, design = bestDesign(panel, judged);
    if (design === undefined) {
      const everywhere = study.conditions && ` at every ${study.conditions}`;
      return `No design is stable and resolved${active().length ? " and keeps the limits" : ""}${everywhere}.`;
    }
    if (chart) markDesign(chart, panel, design);
    const place = heeded(swept, panel.controller).filter((axis) => axis.name in designs.choices).map((axis) => {
      const value = designs.choices[axis.name][design];
      return `${axis.words} = ${Number.isFinite(value) ? written(value, axis.digits) : value < 0 ? "−∞" : "∞"} ${axis.unit}`.trim();
    });
    if (designs.tuned[design]) place.push(designs.tuned[design]);
    if (!place.length && !study.conditions) return "";
    const told = limits.filter((limit) => limit.isFront || limit.value !== null || limit.of.isMargin);
    const sides = [{ of: judged, lower: judged.badness < 0 }, ...told];
    const outcome = new Set(sides.map(({ of, lower }) => amount(of, worstOf(of.name, lower)[design])));
    const [best, only] = designs.perCondition ? ["choice", "Its tuned designs"] : ["design", "Its only design"];
    const which = place.length ? `The best ${best} is ${place.join(", ")}` : only;
    const scope = study.conditions && ` at worst over ${study.conditions}`;
    return `${which}: ${[...outcome].join(", ")}${scope}.${marginsOf(design)}`;
  }

  function verdictOnRuns({ runs, isMap }) {
    const count = (test) => `${runs.filter(test).length.toLocaleString("en-US")} of ${runs.length.toLocaleString("en-US")}`;
    const isEndless = (run) => valueOf(chosen.shown, run) === Infinity;
    return [
      active().length && `${count(keeps)} ${draws ? "draws" : "runs"} keep the limits.`,
      runs.some(failed) && `${count(failed)} failed${isMap ? " (grey)" : ""}.`,
      runs.some(isEndless) && `${isMap ? "Pink" : "Not drawn"}: ${chosen.shown.infinite} (${count(isEndless)}).`,
    ];
  }

  async function plot(panel, chart) {
    const grid = { showgrid: !chart.isMap };
    const layout = {
      xaxis: { ...scaleOf(chart.x), ...grid }, yaxis: { ...scaleOf(chart.y), ...grid }, shapes: chart.shapes,
      annotations: chart.notes, plot_bgcolor: chart.isMap ? "#ccc" : "#fff", margin: { l: 50, r: 10, t: 14, b: 45 },
      showlegend: false, hovermode: "closest", dragmode: false,
      font: { family: "system-ui, sans-serif", size: 13, color: "#1c1c1c" },
    };
    await Plotly.react(panel.chart, chart.traces, layout, { displayModeBar: false, responsive: true });
    if (panel.listens) return;
    panel.listens = true;
    panel.chart.on("plotly_hover", ({ points: [point] }) => describe(point.customdata));
    panel.chart.on("plotly_click", ({ points: [point] }) => [describe, replay].forEach((tell) => tell(point.customdata)));
  }

  // A controller gets a map, a curve or a single run, by how many of the chosen axes it has.
  async function drawPanel(panel) {
    const held = mattering.filter((axis) => !free().includes(axis)), own = heeded(free(), panel.controller);
    const start = held.reduce((run, axis) => run + axis.index * axis.stride, panel.index * (controllers?.stride ?? 0));
    const lacking = free().filter((axis) => !own.includes(axis)).map((axis) => axis.words).join(" or ");
    const x = draws ? chosen.x : own[0];
    const chart = own.length > 1 ? map(start) : x && points(start, x, panel.controller.colour);
    if (chart) Object.assign(chart, { shapes: limitLines(chart), notes: [] });
    const said = [...(chart ? verdictOnRuns(chart) : [`${described(start)}.`]), designs && verdictOnDesigns(chart, panel)];
    panel.heading.textContent = panel.controller.text + (lacking && ` (has no ${lacking})`);
    panel.verdict.textContent = said.filter(Boolean).join(" ");
    panel.chart.hidden = !chart;
    Object.assign(panel.button, { hidden: Boolean(chart), onclick: () => replay(start) });
    if (chart) await plot(panel, chart);
  }

  const panels = study.controllers.map((controller, index) => {
    const box = add(find("#charts"), "div");
    return {
      controller, index,
      heading: add(box, "h3"),
      chart: add(box, "div", { className: "chart" }),
      verdict: add(box, "p", { className: "verdict" }),
      button: add(box, "button", { type: "button", textContent: "Replay this run" }),
    };
  });

  // Controls. A drag fires faster than the charts draw, so they draw once a frame.

  let waiting = false;
  function redraw() {
    mattering.forEach((axis) => (axis.control.hidden = free().includes(axis)));
    if (waiting) return;
    waiting = true;
    requestAnimationFrame(() => {
      waiting = false;
      panels.forEach(drawPanel);
    });
  }

  const menus = {};
  function menu(role, text, options) {
    const select = (menus[role] = add(add(find("#choices"), "label", {}, `${text} `), "select", { name: role }));
    options.forEach((option) => add(select, "option", { value: option.name, textContent: option.words }));
    select.value = chosen[role].name;
    select.onchange = () => {
      const picked = options[select.selectedIndex], other = { x: "y", y: "x" }[role];
      if (chosen[other] === picked) menus[other].value = (chosen[other] = chosen[role]).name;
      chosen[role] = picked;
      redraw();
    };
  }

  function axisSlider(axis) {
    axis.control = add(find("#sliders"), "label");
    const text = add(axis.control, "span", { textContent: setting(axis, axis.index) });
    const slider = add(axis.control, "input", { type: "range", name: axis.name, max: axis.size - 1 });
    slider.value = axis.index;
    slider.oninput = () => {
      axis.index = slider.valueAsNumber;
      text.textContent = setting(axis, axis.index);
      redraw();
    };
  }

  function limitSlider(limit) {
    const { low, high, log, words, unit } = limit.of, steps = 200, off = limit.lower ? 0 : steps;
    const [to, from] = log ? [Math.log, Math.exp] : [(x) => x, (x) => x];
    const name = `${limit.metric} ${limit.lower ? "≥" : "≤"}`, box = add(find("#limits"), "div");
    const label = add(box, "label", {}, `Limit: ${words} ${name.at(-1)} `);
    const typed = add(label, "input", { type: "number", name, step: "any", placeholder: "none", value: limit.value ?? "" });
    label.append(` ${unit}`);
    const slider = add(box, "input", { type: "range", name, max: steps, ariaLabel: name });
    const follow = () => {
      const place = (steps * (to(Math.max(limit.value, low)) - to(low))) / (to(high) - to(low) || 1);
      slider.value = limit.value === null ? off : place;
    };
    follow();
    slider.oninput = () => {
      const value = from(to(low) + (slider.valueAsNumber / steps) * (to(high) - to(low)));
      limit.value = slider.valueAsNumber === off ? null : Number(value.toPrecision(high > 2 * low ? 3 : 4));
      typed.value = limit.value ?? "";
      redraw();
    };
    typed.oninput = () => {
      limit.value = Number.isFinite(typed.valueAsNumber) ? typed.valueAsNumber : null;
      follow();
      redraw();
    };
  }

  menu("shown", draws ? "Upwards" : "Show", quantities);
  if (draws || chosen.y) menu("x", "Across", draws ? quantities : mattering);
  if (chosen.y) menu("y", "Upwards", mattering);
  mattering.forEach(axisSlider);
  mattering.forEach((axis) => (axis.control.hidden = free().includes(axis)));
  limits.forEach(limitSlider);

  find("#explorer").hidden = false;
  Promise.all(panels.map(drawPanel)).then(() => (find("#explorer").dataset.ready = "true"));
})();
