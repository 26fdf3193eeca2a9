const slider = document.getElementById("slider");

function drawPredictions(picked) {
  const sets = [["old", DATA.old, COLOR.old, { dash: "dot" }], ["new", DATA.chosen, COLOR.pv, {}]];
  if (picked) sets.push(["slider", picked, COLOR.slider, { dash: "dash" }]);
  const known = sets.filter(([, curves]) => curves);
  const stable = known.filter(([, curves]) => curves.stable);
  const time = timeUnit(stable[0]?.[1].load.x ?? []);
  for (const [id, title] of [["load", labelled("PV", DATA.units.pv)], ["setpoint", "share of the step"]]) {
    const traces = stable.map(([name, curves, color, style]) => line(name, time.of(curves[id]), color, style));
    draw(id, traces, { xaxis: axis(time.title), yaxis: axis(title) });
  }
  const radius = 1 / (picked?.bound ?? DATA.bound);
  const circle = { type: "circle", x0: -1 - radius, x1: -1 + radius, y0: -radius, y1: radius, line: { color: COLOR.limit, width: 1, dash: "dot" } };
  const critical = { x: [-1], y: [0], mode: "markers", marker: { color: COLOR.limit, symbol: "cross" }, showlegend: false, hoverinfo: "skip" };
  const loops = known.map(([name, curves, color, style]) => line(curves.stable ? name : `${name}, unstable`, curves.nyquist, color, style));
  draw("nyquist", [...loops, critical], {
    shapes: [circle],
    xaxis: axis("real", { range: [-2, 0.6], zeroline: true, constrain: "domain" }),
    yaxis: axis("imaginary", { range: [-1.7, 0.9], zeroline: true, scaleanchor: "x", constrain: "domain" }),
  });
}

function showSlider() {
  const picked = DATA.slider[slider.value];
  const name = picked.own ? `The new settings, Ms ${picked.bound}` : `Ms ${picked.bound}`;
  slider.setAttribute("aria-valuetext", name);
  document.getElementById("slider-settings").textContent = `${name}: ${picked.text}`;
  document.getElementById("slider-command").textContent = picked.command;
  // The workbench's buttons act on what the slider shows.
  for (const field of document.querySelectorAll("input[name=ms]")) field.value = picked.own ? "" : picked.bound;
  for (const label of document.querySelectorAll(".picked")) label.textContent = picked.own ? "the new settings" : `the slider's settings, Ms ${picked.bound}`;
  drawPredictions(picked.own ? null : picked);
}

if (DATA.pv.x.length) {
  const extra = DATA.fitted.x.length ? [[DATA.fittedName, DATA.fitted, COLOR.model, { width: 1.5 }]] : [];
  if (DATA.setpoint) extra.push(["setpoint", DATA.setpoint, COLOR.slider, { shape: "hv", dash: "dash" }]);
  drawTrend(DATA, DATA.units, extra);
  if (DATA.disturbance.x.length) {
    const time = timeUnit(DATA.pv.x);
    const test = time.of(DATA.pv).x;
    draw("disturbance", [line("disturbance", time.of(DATA.disturbance), COLOR.slider, { width: 1.2 })], {
      showlegend: false, xaxis: axis(time.title, { range: [test[0], test.at(-1)] }), yaxis: axis(labelled("PV", DATA.units.pv)),
    });
  }
}
if (DATA.gain.x.length) {
  const error_y = { type: "data", array: DATA.gain.above, arrayminus: DATA.gain.below, visible: "above" in DATA.gain };
  const curve = { ...line("gain, with its 90 % interval", DATA.gain, COLOR.pv), mode: "lines+markers", error_y };
  draw("gain", [curve], { showlegend: false, xaxis: axis(labelled("output", DATA.units.output)), yaxis: axis(DATA.gain.name, { rangemode: "tozero" }) });
}
if (slider) {
  const distances = DATA.slider.map((entry) => (entry.own ? -1 : Math.abs(entry.bound - DATA.bound)));
  slider.value = distances.indexOf(Math.min(...distances));
  slider.addEventListener("input", showSlider);
  showSlider();
} else if (DATA.chosen) {
  drawPredictions(null);
}

followThePaper();
