// The search box, the lists and the map of the Recommendations tab. `__init__.py` gives the answers.
// Ids and names are users' text, so they only ever enter the page as text nodes.
(() => {
  "use strict";
  const byId = (id) => document.getElementById(id);
  const count = (n) => n.toLocaleString("en");
  const checkins = (n) => `${count(n)} check-in${n === 1 ? "" : "s"}`;

  function element(tag, className, ...children) {
    const made = Object.assign(document.createElement(tag), { className });
    made.append(...children.filter((child) => child !== null && child !== undefined));
    return made;
  }

  function button(action, ...children) {
    return Object.assign(element("button", "", ...children), { type: "button", onclick: action });
  }

  // Ask the server, and hand its answer on unless a newer question of the same kind has been asked.
  const newest = {};
  async function ask(kind, query, use) {
    const mine = (newest[kind] = {});
    try {
      const response = await fetch(`lookup.json?${new URLSearchParams(query)}`);
      if (response.status === 401) throw new Error("Your login has expired. Reload the page.");
      if (!response.ok) throw new Error(await response.text());
      const answer = await response.json();
      if (newest[kind] === mine) use(answer);
    } catch (error) {
      if (newest[kind] !== mine) return;
      if (kind === "subject") byId("panes").hidden = true;
      byId(kind === "subject" ? kind : "matches").replaceChildren(element("span", "failed", error.message));
    }
  }

  // The map

  const options = { preferCanvas: true, maxZoom: 18, zoomSnap: 0.25, scrollWheelZoom: false };
  const map = L.map("map", options).setView([0, 0], 1);
  // The wheel scrolls the page, unless the map has been clicked and the pointer has stayed on it.
  byId("map").addEventListener("pointerdown", () => map.scrollWheelZoom.enable());
  byId("map").addEventListener("mouseleave", () => map.scrollWheelZoom.disable());
  const [backdrop, marks, leaders] = [0, 1, 2].map(() => L.layerGroup().addTo(map));
  const { tiles, credit } = byId("lookup").dataset;
  map.attributionControl.setPrefix("Leaflet");
  L.control.scale({ imperial: false }).addTo(map);
  if (tiles) L.tileLayer(tiles, { attribution: element("span", "", credit).innerHTML }).addTo(map);

  const title = (place) => place.name ?? place.category ?? place.poi_id;
  const isLocated = (place) => Number.isFinite(place.latitude) && Number.isFinite(place.longitude);

  // The longitude is moved by whole turns to lie near `around`, for cities at the 180th meridian.
  function spot(place, around) {
    return [place.latitude, place.longitude + 360 * Math.round((around - place.longitude) / 360)];
  }

  function describe(place) {
    const more = place.name ? place.category : place.category && place.poi_id;
    return [element("span", "text", title(place)), " ", element("span", "text quiet", more)];
  }

  const openPlace = (place) => go({ ...view, place: place.poi_id, tab: "" });

  function add(layer, marker, place, note, onClick = openPlace) {
    const content = () => element("div", "", ...describe(place), element("div", "quiet", note));
    marker.bindTooltip(content, { direction: "top", offset: [0, -10], opacity: 1 });
    return marker.on("click", () => onClick(place)).addTo(layer);
  }

  function dot(at, radius, fillColor, fillOpacity) {
    return L.circleMarker(at, { radius, fillColor, fillOpacity, stroke: false });
  }

  function drawBackdrop() {
    ask("backdrop", { box: map.getBounds().pad(0.2).toBBoxString() }, (places) => {
      backdrop.clearLayers();
      for (const place of places) {
        const marker = dot(spot(place, map.getCenter().lng), 2.5, "#9aa5b1", 0.4);
        add(backdrop, marker, place, checkins(place.checkins)).bringToBack();
      }
    });
  }
  if (!tiles) map.on("moveend", drawBackdrop);

  // Markers that would cover a better one move outwards on a spiral, with a line to their place.
  const MARKER = 22;
  let pinned = [];
  function spread() {
    leaders.clearLayers();
    const taken = [];
    for (const { marker, at } of pinned) {
      const home = map.project(at);
      let point = home;
      for (let turn = 0; taken.some((other) => other.distanceTo(point) < MARKER + 2); turn += 0.4) {
        point = home.add(L.point(Math.cos(turn), Math.sin(turn)).multiplyBy(12 + 2 * turn));
      }
      taken.push(point);
      marker.setLatLng(map.unproject(point));
      const line = { color: "#5b8fc9", weight: 1, interactive: false };
      if (point !== home) L.polyline([at, marker.getLatLng()], line).addTo(leaders);
    }
  }
  map.on("zoomend", spread);

  // Draw the subject's history and one of its lists. Returns the listed places' markers.
  // `at` is the place that a user is at, if the list is for that.
  function draw(subject, listed, at) {
    const history = (subject.history ?? []).filter(isLocated);
    const focus = at ?? (subject.kind === "place" ? subject : history[0]);
    const onClick = subject.after ? goFrom : openPlace;
    const shown = [focus ?? {}, ...listed].filter(isLocated);
    const around = shown[0]?.longitude ?? 0;
    marks.clearLayers();
    const visits = new Map();
    for (const row of history) visits.set(row.poi_id, [...(visits.get(row.poi_id) ?? []), row]);
    for (const rows of visits.values()) {
      const marker = dot(spot(rows[0], around), 4 + 2 * Math.log(rows.length), "#4f9d69", 0.6);
      add(marks, marker, rows[0], `${rows.length} × lately, last on ${localTime(rows[0])}`, onClick);
    }
    if (focus && isLocated(focus)) {
      const note = focus === history[0] ? `Last check-in, on ${localTime(focus)}` : null;
      add(marks, dot(spot(focus, around), 15, "#d9730d", 0.85), focus, note, onClick);
    }
    const markers = new Map();
    for (const row of listed.filter(isLocated)) {
      const icon = L.divIcon({ className: "listed", html: element("span", "", row.rank), iconSize: [MARKER, MARKER] });
      const marker = L.marker(spot(row, around), { icon, zIndexOffset: -1000 * row.rank });
      markers.set(row, add(marks, marker, row, `Rank ${row.rank}`, onClick));
    }
    pinned = [...markers.values()].map((marker) => ({ marker, at: marker.getLatLng() }));
    const spots = (listed.length ? shown : [...shown, ...history]).map((p) => spot(p, around));
    byId("map-pane").hidden = !spots.length;
    map.invalidateSize();
    if (spots.length) map.fitBounds(spots, { padding: [70, 70], maxZoom: 15, animate: false });
    spread();
    return markers;
  }

  // The lists

  const utc = (text) => new Date(text.replace(" ", "T"));
  const minute = (date) => date.toISOString().slice(0, 16).replace("T", " ");
  const localTime = (row) => minute(new Date(+utc(row.timestamp) + 1000 * row.utc_offset_seconds));
  const placeButton = (place) => button(() => openPlace(place), ...describe(place));
  const userButton = (id) => button(() => go({ user: id }), element("span", "text", id));

  // Each column has its heading, its class and the content of a row's cell.
  function listColumns(heading, content) {
    return [
      ["#", "n", (row) => row.rank],
      [heading, "", content],
      ["Score", "n", (row) => row.score.toFixed(3)],
      ["km", "n", (row) => row.distance_km?.toFixed(1) ?? "–"],
      ["Reason", "", (row) => row.reason + (row.source === "fallback" ? " (counted)" : "")],
    ];
  }

  function tabsOf(subject) {
    const tabs = [];
    const ofPlaces = (label, rows, at) =>
      tabs.push({ label, rows, at, listed: rows, columns: listColumns("Place", placeButton) });
    if (subject.after) ofPlaces("after", subject.after.rows, subject.after.at);
    for (const [name, rows] of Object.entries(subject.lists)) {
      if (name === "by_time") {
        for (const slot of new Set(rows.map((row) => row.slot_start))) {
          // Slots begin every six hours. Daylight saving may have changed since the last check-in.
          const hours = (+utc(slot) / 1000 + subject.history[0].utc_offset_seconds) / 3600;
          ofPlaces(`from ${(Math.round(hours / 6) * 6) % 24}:00`, rows.filter((row) => row.slot_start === slot));
        }
      } else if (name === "similar") {
        const other = (row) => ["poi_id", "name", "category", "latitude", "longitude"]
          .map((column) => [column, row[`similar_${column}`]]);
        ofPlaces(name, rows.map((row) => ({ ...row, source: "", ...Object.fromEntries(other(row)) })));
      } else if (name === "audience") {
        const columns = listColumns("User", (row) => userButton(row.user_id));
        tabs.push({ label: name, rows, listed: [], columns });
      } else {
        ofPlaces(name, rows);
      }
    }
    if (subject.history) {
      const columns = [["Local time", "n", localTime], ["Place", "", placeButton]];
      tabs.push({ label: "history", rows: subject.history, listed: [], columns });
    }
    return tabs;
  }

  // The hours are on the clock of the user's last check-in.
  function hourChoice(user) {
    const options = Array.from({ length: 24 }, (_, hour) => {
      const when = new Date(1000 * (3600 * (24 + hour) - user.history[0].utc_offset_seconds));
      return new Option(`${hour}:00`, when.toISOString());
    });
    const choice = element("select", "", new Option("any time", ""), ...options);
    choice.setAttribute("aria-label", "The local time of the check-in");
    choice.value = user.after.when ?? "";
    choice.onchange = () => go({ ...view, at: user.after.at.poi_id, when: choice.value });
    return choice;
  }

  function showTab(subject, tab) {
    const markers = draw(subject, tab?.listed ?? [], tab?.at);
    const where = subject.kind === "user" ? "last check-in" : "this place";
    byId("focus").textContent = tab?.at ? "where they are" : where;
    const hint = element("div", "quiet", "Click one of their places on the map to start there.");
    hint.hidden = byId("map-pane").hidden;
    byId("origin").replaceChildren(...(tab?.at ? ["Where next from ", placeButton(tab.at), " at ", hourChoice(subject), hint] : []));
    if (tab?.label === "history" && tab.rows.length < subject.checkins) {
      const all = button(() => go({ ...view, most: subject.checkins }), "Show all");
      byId("origin").append(`The latest ${count(tab.rows.length)} of ${checkins(subject.checkins)}. `, all);
    }
    if (!tab?.rows.length) {
      const why = subject.kind === "place"
        ? "This place has no list: it is closed, dormant, sensitive or rarely visited, or the table is off."
        : "The filters of recommend.* leave this user no such list.";
      return byId("rows").replaceChildren(element("p", "quiet", why));
    }
    const line = (tag, content) =>
      element("tr", "", ...tab.columns.map((column) => element(tag, column[1], content(column))));
    const lines = tab.rows.map((row) => Object.assign(line("td", (column) => column[2](row)), {
      onmouseenter: () => markers.get(row)?.openTooltip(),
      onmouseleave: () => markers.get(row)?.closeTooltip(),
    }));
    byId("rows").replaceChildren(element("table", "", line("th", (column) => column[0]), ...lines));
  }

  function show(subject) {
    const isUser = subject.kind === "user";
    const name = isUser ? ["User ", element("span", "text", subject.user_id)] : describe(subject);
    const id = !isUser && subject.name ? `${subject.poi_id}, ` : "";
    const arm = Object.values(subject.lists).flat()[0]?.arm === "control" ? ", in the control arm" : "";
    const about = element("span", "quiet", ` (${id}${checkins(subject.checkins)}${arm})`);
    const user = button(() => go({ ...view, place: "", tab: "" }), "User ", element("span", "text", view.user));
    byId("subject").replaceChildren(...(view.user && !isUser ? [user, " › "] : []), ...name, about);
    byId("panes").hidden = false;

    const tabs = tabsOf(subject);
    const chosen = tabs.find((tab) => tab.label === view.tab) ?? tabs[0];
    byId("tabs").replaceChildren(...tabs.map((tab) => {
      const made = button(() => go({ ...view, tab: tab.label }, "pushState", () => show(subject)), tab.label);
      made.setAttribute("role", "tab");
      made.setAttribute("aria-selected", tab === chosen);
      return made;
    }));
    showTab(subject, chosen);
  }

  // The view
  // It is what is shown: a `user`, the place they are `at` and `when`, the `most` of their history,
  // a `place` that was opened, and the `tab`. The address holds it, so that Back works. The browser
  // tab remembers it too, since Airflow gives its frame the first address again on a reload.

  let view = {};
  const goFrom = (place) => go({ ...view, at: place.poi_id, tab: "after" });

  function go(wanted, how = "pushState", draw = fetchView) {
    const address = new URLSearchParams(Object.entries(wanted).filter(([, value]) => value));
    history[how](null, "", `#${address}`);
    follow(draw);
  }

  // `draw` shows the address's view. Another tab of the same subject needs nothing from the server.
  function follow(draw) {
    sessionStorage.setItem(location.pathname, location.hash);
    view = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
    newest.subject = null;
    draw();
  }

  function fetchView() {
    const { user, place, at, when = "", most = "" } = view;
    if (place) return ask("subject", { place }, show);
    if (user) {
      return ask("subject", { user, most }, (found) =>
        at ? ask("subject", { user, at, when }, (after) => show({ ...found, after })) : show(found));
    }
    byId("subject").replaceChildren();
    byId("panes").hidden = true;
  }
  addEventListener("popstate", () => follow(fetchView));

  // The search box

  const viewOf = (match) => (match.kind === "user" ? { user: match.user_id } : { place: match.poi_id });

  function labelOf(text, { matches, total, exact }) {
    if (!text) return "For example:";
    const absent = "People who were forgotten or have opted out, and listed bots, are not in it.";
    if (!total) return `Nothing in this run matches. ${absent}`;
    const some = matches.length < total ? `${matches.length} of ${count(total)}` : count(total);
    if (exact) return `Found ${some}:`;
    const noUser = matches.some((match) => match.kind === "user");
    return `${noUser ? `No user in this run has this id. ${absent} ` : ""}Containing it, ${some}:`;
  }

  // `then` is called with the answer, once it is shown.
  function search(then, most = "") {
    const text = byId("query").value.trim();
    ask("matches", text ? { find: text, most } : {}, (found) => {
      const buttons = found.matches.map((match) => button(
        () => go(viewOf(match)),
        ...(match.kind === "user" ? ["User ", element("span", "text", match.user_id)] : describe(match)),
      ));
      if (buttons.length < found.total) buttons.push(button(() => search(null, buttons.length + 100), "Show more"));
      byId("matches").replaceChildren(element("span", "quiet", labelOf(text, found)), ...buttons);
      then?.(found);
    });
  }

  const meant = (found) => (found.exact ? viewOf(found.matches[0]) : {});
  let typing;
  byId("query").oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(search, 200);
  };
  byId("search").onsubmit = (event) => {
    event.preventDefault();
    clearTimeout(typing);
    search((found) => go(meant(found)));
  };

  const remembered = (location.hash || sessionStorage.getItem(location.pathname) || "").slice(1);
  if (remembered) go(Object.fromEntries(new URLSearchParams(remembered)), "replaceState");
  search(remembered ? null : (found) => go(meant(found), "replaceState"));
})();
