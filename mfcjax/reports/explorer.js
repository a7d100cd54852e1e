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

  const { axes, quantities, limits, marks, draws } = study;
  quantities.forEach((quantity) => (quantity.values = unpack(quantity.values)));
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

  // Text. Numbers follow `result` in wording.py.

  function written(value, digits) {
    const power = Number(value.toExponential(digits - 1).split("e")[1]), rounded = Number(value.toPrecision(digits));
    const plain = rounded.toLocaleString("en-US", { maximumSignificantDigits: digits });
    return (power >= -4 && power < 7 ? plain : rounded.toExponential().replace("+", "")).replace(/^-/, "−");
  }

  function number(quantity, value) {
    const size = Math.abs(value), decade = (x) => Math.floor(Math.log10(x) + 1e-9);
    if (quantity.key) return written(value, 4);
    if (size < quantity.floor) {
      const power = 10 ** decade(quantity.floor);
      return `< ${written(Math.ceil(quantity.floor / power - 1e-9) * power, 1)}`;
    }
    const last = Math.ceil(Math.log10((1e-3 * size + quantity.floor) / 2));
    return size ? written(value, Math.max(decade(size) - last + 1, 1)) : "0";
  }

  function amount(quantity, run) {
    const value = valueOf(quantity, run);
    if (!Number.isFinite(value)) return `${quantity.words}: ${quantity.infinite}`;
    return `${quantity.words} ${quantity.key ? "= " : ""}${number(quantity, value)} ${quantity.unit}`.trim();
  }

  function setting(axis, index) {
    return axis === controllers ? axis.texts[index] : `${axis.words} = ${axis.texts[index]} ${axis.unit}`.trim();
  }

  const placeOf = (run, among) => among.map((axis) => setting(axis, indexOn(axis, run)));
  const escaped = (text) => text.replace(/[&<>$]/g, (letter) => `&#${letter.charCodeAt(0)};`); // plotly reads markup

  function describe(run) {
    const parameters = quantities.filter((quantity) => quantity.key).map((quantity) => amount(quantity, run));
    const outcome = failed(run) ? ["failed run"] : metrics.map((metric) => amount(metric, run));
    const marked = marks.filter(({ bits }) => (bits[run >> 3] >> (run & 7)) & 1).map((mark) => mark.label);
    const place = [...placeOf(run, axes), ...parameters].join(", ");
    find("#pointed").textContent = `${place}: ${[...outcome, ...marked].join(", ")}`;
  }

  function replay(run) {
    const entries = [
      ...axes.filter((axis) => axis.key).map((axis) => `${axis.key} = ${axis.toml[indexOn(axis, run)]}`),
      ...quantities.filter((quantity) => quantity.key).map((quantity) => `${quantity.key} = ${valueOf(quantity, run)}`),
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
  const leading = swept.find((axis) => axis.name === "epsilon") ?? swept[0];
  const chosen = draws
    ? { shown: first, x: metrics.find((metric) => metric !== first) ?? quantities.find((q) => q.drawn) }
    : { shown: first, x: leading, y: swept.find((axis) => axis !== leading) };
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
    const point = (run) => [x.places[indexOn(x, run)], y.places[indexOn(y, run)]];
    return { runs: runs.flat(), traces: [colours, ...endless, ...pale], point, x, y, background: "#ccc" };
  }

  function points(start, colour) {
    const { x, shown } = chosen;
    const runs = draws ? range(draws).map((i) => start + i) : range(x.size).map((i) => start + i * x.stride);
    const point = (run) => [draws ? plotted(x, run) : x.places[indexOn(x, run)], plotted(shown, run)];
    const trace = {
      x: runs.map((run) => point(run)[0]), y: runs.map((run) => point(run)[1]), customdata: runs, hoverinfo: "none",
      mode: draws ? "markers" : "lines+markers", line: { color: "#ccc" },
      marker: { size: draws ? 4 : 8, color: runs.map((run) => (keeps(run) ? colour : "#bbb")), line: { width: 0 } },
    };
    return { runs, traces: [trace], point, x, y: shown, background: "#fff" };
  }

  function limitLines(chart) {
    const line = { color: "#444", dash: "dash", width: 1 };
    return active().flatMap(({ of, value }) => [
      ...(of === chart.x ? [{ type: "line", x0: value, x1: value, yref: "paper", y0: 0, y1: 1, line }] : []),
      ...(of === chart.y ? [{ type: "line", y0: value, y1: value, xref: "paper", x0: 0, x1: 1, line }] : []),
    ]);
  }

  function bestOf(runs) {
    const judged = chosen.shown.key ? first : chosen.shown, score = (run) => judged.badness * valueOf(judged, run);
    const best = runs.reduce((a, b) => (score(b) < score(a) ? b : a));
    return { best, text: `The best is at ${placeOf(best, free()).join(", ")}: ${amount(judged, best)}.` };
  }

  async function drawPanel(panel) {
    const held = swept.filter((axis) => !free().includes(axis));
    const start = held.reduce((run, axis) => run + axis.index * axis.stride, panel.start);
    const chart = chosen.y ? map(start) : points(start, panel.colour);
    const kept = chart.runs.filter(keeps), failures = chart.runs.filter(failed).length;
    const count = (part) => `${part.toLocaleString("en-US")} of ${chart.runs.length.toLocaleString("en-US")}`;
    const said = active().length ? [`${count(kept.length)} ${draws ? "draws" : "runs"} keep the limits.`] : [];
    if (failures) said.push(`${count(failures)} failed${chosen.y ? " (grey)" : ""}.`);
    const endless = chart.runs.filter((run) => valueOf(chosen.shown, run) === Infinity).length;
    if (endless) said.push(`${chosen.y ? "Pink" : "Not drawn"}: ${chosen.shown.infinite} (${count(endless)}).`);
    if (kept.length && !draws) {
      const { best, text } = bestOf(kept), [x, y] = chart.point(best);
      const marker = { symbol: "star", size: 16, color: "#fff", line: { color: "#000", width: 1.2 } };
      chart.traces.push({ x: [x], y: [y], mode: "markers", marker, hoverinfo: "skip", cliponaxis: false });
      said.push(text);
    }
    panel.verdict.textContent = said.join(" ");
    const grid = { showgrid: !chosen.y };
    const layout = {
      xaxis: { ...scaleOf(chart.x), ...grid }, yaxis: { ...scaleOf(chart.y), ...grid }, shapes: limitLines(chart),
      plot_bgcolor: chart.background, margin: { l: 50, r: 10, t: 10, b: 45 }, showlegend: false, hovermode: "closest",
      dragmode: false, font: { family: "system-ui, sans-serif", size: 13, color: "#1c1c1c" },
    };
    await Plotly.react(panel.chart, chart.traces, layout, { displayModeBar: false, responsive: true });
  }

  const panels = range(controllers?.size ?? 1).map((i) => {
    const box = add(find("#charts"), "div");
    add(box, "h3", { textContent: controllers?.texts[i] ?? study.controller.text });
    return {
      start: i * (controllers?.stride ?? 0),
      colour: controllers?.colours[i] ?? study.controller.colour,
      chart: add(box, "div", { className: "chart" }),
      verdict: add(box, "p", { className: "verdict" }),
    };
  });

  // Controls. A drag fires faster than the charts draw, so they draw once a frame.

  let waiting = false;
  function redraw() {
    swept.forEach((axis) => (axis.control.hidden = free().includes(axis)));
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
  if (draws || chosen.y) menu("x", "Across", draws ? quantities : swept);
  if (chosen.y) menu("y", "Upwards", swept);
  swept.forEach(axisSlider);
  swept.forEach((axis) => (axis.control.hidden = free().includes(axis)));
  limits.forEach(limitSlider);

  find("#explorer").hidden = false;
  Promise.all(panels.map(drawPanel)).then(() => {
    for (const { chart } of panels) {
      chart.on("plotly_hover", ({ points: [point] }) => describe(point.customdata));
      chart.on("plotly_click", ({ points: [point] }) => [describe, replay].forEach((tell) => tell(point.customdata)));
    }
    find("#explorer").dataset.ready = "true";
  });
})();
