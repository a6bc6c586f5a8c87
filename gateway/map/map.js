// Drag to pan, scroll to zoom, double-click to go back.
for (const map of document.querySelectorAll("svg.map")) {
  const home = map.getAttribute("viewBox");
  const view = map.viewBox.baseVal;
  const pixel = () => 1 / map.getScreenCTM().a;
  const keepMarkerSize = () => map.style.setProperty("--pixel", pixel());

  map.addEventListener("wheel", (event) => {
    event.preventDefault();
    const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(map.getScreenCTM().inverse());
    const factor = event.deltaY > 0 ? 1.2 : 1 / 1.2;
    view.x = at.x + (view.x - at.x) * factor;
    view.y = at.y + (view.y - at.y) * factor;
    view.width *= factor;
    view.height *= factor;
    keepMarkerSize();
  }, { passive: false });

  map.addEventListener("pointermove", (event) => {
    if (event.buttons !== 1) return;
    view.x -= event.movementX * pixel();
    view.y -= event.movementY * pixel();
  });

  map.addEventListener("dblclick", () => {
    map.setAttribute("viewBox", home);
    keepMarkerSize();
  });

  keepMarkerSize();
  new ResizeObserver(keepMarkerSize).observe(map);
}
