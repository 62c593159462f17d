// Turns the scene that scene.py packs into Plotly's traces, anew at each choice of the user's.
"use strict";
(() => {
  const unpacked = (text) => new Float32Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
  const element = (id) => document.getElementById(id);
  const scene = JSON.parse(element("scene").textContent, (_, item) => (item?.float32 === undefined ? item : unpacked(item.float32)));
  const count = scene.members.length;
  const MANY = 1500; // members; with more, sections are off at first, and straight
  const CONFIG = { displaylogo: false, responsive: true, showSendToCloud: false, modeBarButtonsToRemove: ["sendChartToCloud", "sendDataToCloud"] };
  // Plotly's turntable stands on its own z, so the model's axes are permuted cyclically.
  const AXES = [1, 2, 3].map((step) => (scene.up.findIndex((part) => part) + step) % 3);
  const STRESSES = ["stress", "von_mises", "shear_stress"];

  // Plotly reads tags and entities in any text.
  const asText = (name) => name.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
  const number = (value) => String(Number(value.toPrecision(5)));
  const measured = (key, value) => `${number(value)} ${scene.units[key] ?? ""}`.trim();
  const row = (array, i) => [array[3 * i], array[3 * i + 1], array[3 * i + 2]];
  const plus = (a, times, b) => [a[0] + times * b[0], a[1] + times * b[1], a[2] + times * b[2]];
  const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
  const range = (first, last) => Array.from({ length: last - first }, (_, i) => first + i);
  const pointsOf = (member) => range(scene.first[member], scene.first[member + 1]);
  const largest = (values) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  const GAP = [NaN, NaN, NaN];

  // Rodrigues' formula.
  function turned(vector, rotation) {
    const angle = Math.hypot(...rotation);
    if (!angle) return vector;
    const once = cross(rotation, vector);
    return plus(plus(vector, Math.sin(angle) / angle, once), (1 - Math.cos(angle)) / angle ** 2, cross(rotation, once));
  }

  function trace(name, points, options) {
    const [x, y, z] = AXES.map((axis) => Float64Array.from(points, (point) => point[axis] + scene.origin[axis]));
    const hover = points[0]?.length > 3 ? { hoverinfo: "text", text: points.map((point) => texts[point[3]] ?? "") } : { hoverinfo: "skip" };
    return { type: "scatter3d", mode: "lines", name, x, y, z, ...hover, ...options };
  }

  // Plotly hovers on what is in front, so whatever is drawn of a member says which of its points it stands for.
  const tagged = (point, i) => [point[0], point[1], point[2], i];
  let texts = [];

  const alongMembers = (value, gap) => range(0, count).flatMap((m) => [...pointsOf(m).map((i) => value(i, m)), gap]);
  const atRest = (i) => tagged(row(scene.points, i), i);
  const rows = (array) => range(0, array.length / 3).map((i) => row(array, i));

  class Mesh {
    points = []; values = []; i = []; j = []; k = [];

    add(point, value = 0) {
      this.values.push(value);
      return this.points.push(point) - 1;
    }

    quadrilateral(a, b, c, d) {
      this.i.push(a, a), this.j.push(b, c), this.k.push(c, d);
    }

    trace(name, options) {
      const [i, j, k] = [this.i, this.j, this.k].map((corners) => Uint32Array.from(corners));
      return trace(name, this.points, { type: "mesh3d", mode: undefined, i, j, k, flatshading: true, ...options });
    }
  }

  // Of each field, the greatest and the least over the combinations, and which gives each.
  function envelope() {
    const state = { name: "envelope", fields: {}, bounds: {} };
    for (const key of new Set(scene.states.flatMap((each) => Object.keys(each.fields)))) {
      const at = (s, i) => scene.states[s].fields[key]?.[i] ?? 0;
      const by = (sign) => Uint16Array.from(scene.distances, (_, i) => range(0, scene.states.length).reduce((best, s) => (sign * at(s, i) > sign * at(best, i) ? s : best)));
      const [highBy, lowBy] = [by(1), by(-1)];
      const [high, low] = [highBy, lowBy].map((which) => Float32Array.from(which, at));
      state.bounds[key] = { high, low, highBy, lowBy };
      state.fields[key] = high.map((value, i) => (value >= -low[i] ? value : low[i]));
    }
    return state;
  }

  const states = scene.hasEnvelope ? [...scene.states, envelope()] : scene.states;
  const bounds = (state, key) => state.bounds?.[key] ?? { high: state.fields[key], low: state.fields[key] };

  function hoverText(state, i, member) {
    const section = scene.sections[member] ? ` (${asText(scene.sections[member])})` : "";
    const lines = [`<b>${asText(scene.members[member])}</b>${section}`];
    lines.push(`s = ${number(scene.distances[i])} of ${measured("ux", scene.lengths[member])}`);
    for (const key in state.fields) {
      const { high, low, highBy, lowBy } = bounds(state, key);
      const under = (values, by) => `${number(values[i])} (${asText(scene.states[by[i]].name)})`;
      lines.push(`${key} = ${highBy ? `${under(low, lowBy)} to ${under(high, highBy)}` : asText(measured(key, high[i]))}`);
    }
    if (state.moves) lines.push(`ux, uy, uz = ${row(state.moves, i).map(number).join(", ")}`);
    return lines.join("<br>");
  }

  // Each wall of a section, swept along its member.
  function sections(place, turn, colours) {
    const mesh = new Mesh(), ends = [];
    for (const { members, walls, stations, points } of scene.outlines) {
      const corners = points.length / (2 * members.length * stations);
      members.forEach((member, rank) => {
        const all = pointsOf(member), step = count > MANY ? all.length : Math.ceil(all.length / (count > 200 ? 4 : 32));
        const chosen = all.filter((_, n) => n % step === 0 || n === all.length - 1);
        const [cos, sin] = [Math.cos(scene.drawn[member]), Math.sin(scene.drawn[member])];
        const rings = chosen.map((i, n) => {
          const at = Math.min(scene.distances[i] / scene.lengths[member], 1) * (stations - 1), before = Math.floor(at);
          const size = (station, corner, axis) => points[2 * ((rank * stations + station) * corners + corner) + axis];
          const [y, z] = [0, 1].map((axis) => turn(row(scene.axes, 2 * i + axis), i));
          const near = count > MANY ? all.slice(n * (all.length >> 1), (n + 1) * (all.length >> 1) + 1) : [i];
          const value = colours && near.map((j) => colours[j]).reduce((a, b) => (Math.abs(b) > Math.abs(a) ? b : a));
          return range(0, corners).map((corner) => {
            const [a, b] = [0, 1].map((axis) => (1 + before - at) * size(before, corner, axis) + (at - before) * size(Math.ceil(at), corner, axis));
            return mesh.add(tagged(plus(plus(place(i), cos * a - sin * b, y), sin * a + cos * b, z), i), value);
          });
        });
        for (const [a, b] of walls) {
          rings.slice(1).forEach((ring, n) => mesh.quadrilateral(rings[n][a], rings[n][b], ring[b], ring[a]));
          if (count > MANY) continue;
          for (const ring of [rings[0], rings[rings.length >> 1], rings.at(-1)]) ends.push(mesh.points[ring[a]], mesh.points[ring[b]], GAP);
        }
      });
    }
    // A trace that keeps its uid would keep its old colours too.
    const paint = colours ? { uid: "coloured", intensity: mesh.values, coloraxis: "coloraxis" } : { uid: "plain", color: "#9db8d2" };
    const lighting = { ambient: 0.65, diffuse: 0.55, specular: 0, facenormalsepsilon: 0, vertexnormalsepsilon: 0 };
    return [mesh.trace("sections", { ...paint, lighting }), trace("outlines", ends, { line: { color: "#33414f", width: 1.5 } })];
  }

  function diagram(state, key, scale) {
    const { axis, side } = scene.diagrams[key], { high, low } = bounds(state, key);
    const halves = [[high, Math.max, "#1f77b4"], [low, Math.min, "#ff7f0e"]];
    return halves.flatMap(([values, clipped, color]) => {
      const mesh = new Mesh(), rim = [];
      for (const points of range(0, count).map(pointsOf).filter((each) => each.some((i) => clipped(values[i], 0)))) {
        const bases = points.map(atRest);
        const tips = points.map((i, n) => tagged(plus(bases[n], scale * side * clipped(values[i], 0), row(scene.axes, 2 * i + axis - 1)), i));
        const pairs = bases.map((base, n) => [mesh.add(base), mesh.add(tips[n])]);
        pairs.slice(1).forEach(([base, tip], n) => mesh.quadrilateral(...pairs[n], tip, base));
        rim.push(bases[0], ...tips, bases.at(-1), GAP);
      }
      const fill = mesh.trace(key, { color, opacity: count > MANY ? 1 : 0.45, lighting: { ambient: 1, diffuse: 0, specular: 0 } });
      return rim.length ? [fill, trace(key, rim, { line: { color, width: 2 } })] : [];
    });
  }

  function extremes(state, key) {
    const { high, low } = bounds(state, key);
    const where = (values, sign) => {
      const i = values.reduce((best, value, j) => (sign * value > sign * values[best] ? j : best), 0);
      return `${measured(key, values[i])} in ${scene.members[scene.first.findIndex((first) => first > i) - 1]}`;
    };
    return `${scene.diagrams[key].title}: from ${where(low, -1)} to ${where(high, 1)}.`;
  }

  function labels(name, words, points, color) {
    return trace(name, points, { mode: "text", hoverinfo: "skip", text: words.map(asText), textfont: { color, size: 11 } });
  }

  function draw() {
    const state = states[element("state").value], [key, colouring] = [element("diagram").value, element("colour").value];
    const scale = Number(element("scale").value), moves = key === "shape";
    const place = (i) => (moves ? tagged(plus(atRest(i), scale, row(state.moves, i)), i) : atRest(i));
    const turn = (vector, i) => (moves ? turned(vector, plus([0, 0, 0], scale, row(state.turns, i))) : vector);
    const colours = colouring === "displacement" ? rows(state.moves).map((move) => Math.hypot(...move)) : state.fields[colouring];
    const paint = colours ? { color: alongMembers((i) => colours[i], 0), coloraxis: "coloraxis" } : { color: "#33414f" };
    const line = { ...paint, width: count > MANY ? 2 : element("sections").checked ? 1 : 4 };
    const nodes = rows(scene.coordinates), words = [];
    const traces = [
      trace("members", alongMembers(place, GAP), { line }),
      trace("supports", scene.supports.map((node) => nodes[node]), {
        mode: "markers", hoverinfo: "text", text: scene.supports.map((node) => asText(scene.nodes[node])),
        marker: { symbol: "square", size: count > MANY ? 2 : 4, color: "#333" },
      }),
      trace("links", rows(scene.links), { line: { color: "#d5dae0", width: 1 } }),
    ];
    if (moves && count <= MANY) traces.push(trace("at rest", alongMembers(atRest, GAP), { line: { color: "#c4cad1", width: 1.5 } }));
    if (element("sections").checked) traces.push(...sections(place, turn, colours));
    if (state.fields[key]) traces.push(...diagram(state, key, scale));
    for (const shown of new Set([key, colouring])) if (state.fields[shown]) words.push(extremes(state, shown));
    if (moves) words.unshift(`Displacements × ${scale}; the greatest component is ${measured("ux", largest(state.moves))}.`);
    if (state.loads && element("loads").checked) {
      const { lines, tags, remark } = state.loads;
      traces.push(trace("loads", rows(lines), { line: { color: "#d62728", width: 2 } }));
      traces.push(labels("sizes", tags.map((tag) => tag[0]), tags.map((tag) => tag.slice(1)), "#d62728"));
      if (remark) words.push(`With ${remark}.`);
    }
    if (element("names").checked) {
      const middles = range(0, count).map((member) => place((scene.first[member] + scene.first[member + 1]) >> 1));
      traces.push(labels("nodes", scene.nodes, nodes, "#000"), labels("names", scene.members, middles, "#1f77b4"));
    }
    element("status").textContent = words.join(" ");
    const shown = traces.filter((each) => each.x.length);
    return Plotly.react("plot", shown, layout(shown, colouring, colours), CONFIG);
  }

  let camera;

  // One scale on all three axes.
  function layout(traces, colouring, colours) {
    const xyz = (vector) => Object.fromEntries(vector.map((part, axis) => ["xyz"[axis], part]));
    const permuted = (vector) => xyz(AXES.map((axis) => vector[axis]));
    const limits = [..."xyz"].map((axis) => {
      let [low, high] = [Infinity, -Infinity];
      for (const each of traces) for (const value of each[axis]) if (value === value) [low, high] = [Math.min(low, value), Math.max(high, value)];
      return [low - 0.05 * scene.size, high + 0.05 * scene.size];
    });
    const spans = limits.map(([low, high]) => high - low);
    const axes = Object.fromEntries(limits.map((each, axis) => [`${"xyz"[axis]}axis`, { title: { text: "xyz"[AXES[axis]] }, range: each, showspikes: false, gridcolor: "#e8ebee", nticks: 2 + Math.round((5 * spans[axis]) / Math.max(...spans)) }]));
    const isSigned = colours?.some((value) => value < 0), most = colours ? largest(colours) : 1;
    const colorscale = isSigned ? [[0, "#b35806"], [0.5, "#d9d9d9"], [1, "#2166ac"]] : "Viridis";
    camera ??= { eye: permuted(plus([0, 0, 0], 1.95, scene.camera[2])), up: permuted(scene.up) };
    return {
      margin: { l: 0, r: 0, t: 0, b: 0 },
      showlegend: false,
      hoverlabel: { bgcolor: "#fff", align: "left" },
      coloraxis: { colorscale, reversescale: !isSigned, cmin: isSigned ? -most : 0, cmax: most, colorbar: { title: { text: colouring }, len: 0.7, thickness: 14, exponentformat: "e" } },
      scene: { ...axes, camera, aspectmode: "manual", aspectratio: xyz(spans.map((span) => (1.7 * span) / Math.hypot(...spans))), dragmode: scene.up[AXES[2]] === 1 ? "turntable" : "orbit" },
    };
  }

  function offer(id, choices) {
    const select = element(id), before = select.length ? select.value : undefined;
    select.replaceChildren(...choices.map(([value, text]) => new Option(text, value)));
    if (choices.some(([value]) => value === before)) select.value = before;
    select.parentElement.hidden = choices.length < 2;
  }

  function onState() {
    const state = states[element("state").value], keys = Object.keys(state.fields);
    const titled = (chosen) => chosen.map((key) => [key, scene.diagrams[key].title]);
    const [stresses, forces] = [STRESSES.filter((key) => keys.includes(key)), keys.filter((key) => !STRESSES.includes(key))];
    offer("diagram", [...(state.moves ? [["shape", "Displaced shape"]] : []), ...titled(forces), ["frame", "Frame at rest"]]);
    offer("colour", [...(state.moves ? [["displacement", "Displacement"]] : []), ...titled([...stresses, ...forces]), ["", "Nothing"]]);
    texts = range(0, count).flatMap((member) => pointsOf(member).map((i) => hoverText(state, i, member)));
    element("loads").parentElement.hidden = !state.loads;
    return onDiagram();
  }

  function onDiagram() {
    const state = states[element("state").value], key = element("diagram").value;
    const height = Math.min(0.15 * scene.size, 0.3 * scene.longest);
    element("scale").value = state.fields[key] ? Number((height / largest(state.fields[key])).toPrecision(2)) : state.magnification ?? 1;
    element("scale").parentElement.hidden = key === "frame";
    return draw();
  }

  element("title").textContent = scene.title;
  element("choice").textContent = scene.choice;
  element("sections").checked = count <= MANY;
  element("loads").checked = count <= MANY && (!states[0].moves || count <= 12);
  element("names").checked = count <= 12;
  element("names").parentElement.hidden = count > MANY;
  offer("state", states.map((state, i) => [String(i), state.name]));
  element("state").onchange = onState;
  element("diagram").onchange = onDiagram;
  for (const id of ["colour", "scale", "sections", "loads", "names"]) element(id).onchange = draw;
  onState().then((plot) => plot.on("plotly_relayout", (change) => (camera = change["scene.camera"] ?? camera)));
})();
