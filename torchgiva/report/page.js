"use strict";
// Names, words and file names only ever become text nodes and attribute values.
const DATA = JSON.parse(document.getElementById("data").textContent);
const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195", "#8c6d31"];
const LEFT_OVER = -1; // in place of a speaker's number
const ITEMS_PER_PAGE = 50;

function make(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child !== null));
  return node;
}

function coloured(node, speaker) {
  node.style.setProperty("--colour", speaker === LEFT_OVER ? "#777" : COLOURS[speaker % COLOURS.length]);
  return node;
}

function clock(seconds) {
  const whole = Math.floor(seconds), two = (number) => String(number).padStart(2, "0");
  const minutes = Math.floor(whole / 60);
  return `${minutes < 60 ? minutes : `${Math.floor(minutes / 60)}:${two(minutes % 60)}`}:${two(whole % 60)}`;
}

function warningList(warnings) {
  return warnings.length ? make("ul", { className: "warnings" }, ...warnings.map((text) => make("li", {}, text))) : null;
}

// One cell of an RTTM, as torchgiva writes it.
function asWord(name) {
  return name.replace(/[%\s\p{C}]|^[#;<]/gu, encodeURIComponent);
}

function turnsOf(recording) {
  const numbers = new Map(recording.speakers.map((speaker, number) => [speaker.name, number]));
  const turns = recording.turns.map(([name, start, end]) => {
    const speaker = numbers.get(name);
    return { speaker, heardOn: speaker, start, end, words: "" };
  });
  for (const [start, end] of recording.rest ? recording.rest.speech : []) {
    turns.push({ speaker: LEFT_OVER, heardOn: LEFT_OVER, start, end, words: "" });
  }
  turns.sort((one, other) => one.start - other.start);
  for (const [name, start, end, words] of recording.words) {
    const turn = turns.find((own) => own.speaker === numbers.get(name) && own.end > start + 0.001 && own.start < end);
    if (turn) turn.words += (turn.words && " ") + words;
  }
  return turns;
}

function recordingView(recording) {
  const turns = turnsOf(recording), names = recording.speakers.map((speaker) => speaker.name);
  const rows = [...names.keys(), ...(turns.some((turn) => turn.speaker === LEFT_OVER) ? [LEFT_OVER] : [])];
  const nameOf = (speaker) => (speaker === LEFT_OVER ? "left over" : names[speaker] || "all");
  const share = (seconds) => `${(100 * seconds) / recording.seconds}%`;
  const audio = make("audio", { id: "player", controls: true });
  const original = make("input", { id: "original", type: "checkbox" });
  const owner = make("select", { id: "owner", disabled: true });
  const status = make("span", { id: "status", role: "status" }, "Choose a turn to hear it.");
  const lanes = new Map(rows.map((speaker) => [speaker, make("div", { className: "lane" })]));
  const now = make("div", { className: "now" });
  let chosen = null, offset = 0, stopAt = null, source = null;
  original.disabled = !recording.speakers.some((speaker) => speaker.original);

  function playFrom(seconds, plays) {
    const speaker = recording.speakers[Math.max(0, chosen.heardOn)];
    const track = chosen.heardOn === LEFT_OVER ? recording.rest.track : speaker.track;
    const wanted = original.checked ? speaker.original : track;
    offset = original.checked ? speaker.offset : 0;
    if (wanted !== source) audio.src = source = wanted;
    audio.currentTime = Math.max(0, seconds + offset);
    if (plays) audio.play().catch(() => {}); // a later choice may interrupt it
    status.textContent = `${original.checked ? "The original, at the turn of " : ""}${nameOf(chosen.speaker)}`;
  }

  function choose(turn) {
    for (const [own, isChosen] of [[chosen, false], [turn, true]]) {
      for (const node of own ? [own.mark, own.line] : []) node.classList.toggle("chosen", isChosen);
    }
    (chosen || turns[0]).line.tabIndex = -1;
    [chosen, stopAt, owner.disabled, owner.value, turn.line.tabIndex] = [turn, turn.end + 0.1, false, turn.speaker, 0];
    playFrom(Math.max(0, turn.start - 0.1), true);
  }

  function show(turn) {
    turn.mark.title = turn.mark.ariaLabel = `${nameOf(turn.speaker)}, ${clock(turn.start)}`;
    turn.line.children[1].textContent = nameOf(turn.speaker);
    coloured(turn.line, turn.speaker);
    lanes.get(turn.speaker).append(coloured(turn.mark, turn.speaker));
  }

  function listOwners() {
    owner.replaceChildren(...rows.map((speaker) => make("option", { value: speaker }, nameOf(speaker))));
    if (chosen) owner.value = chosen.speaker;
  }

  function nameField(speaker) {
    if (speaker === LEFT_OVER) return coloured(make("div", {}, nameOf(speaker)), speaker);
    const field = make("input", { value: names[speaker], ariaLabel: `The name of speaker ${speaker}` });
    field.onchange = () => {
      field.value = names[speaker] = field.value.trim().normalize() || names[speaker];
      // Speakers with one name are one person.
      const first = names.indexOf(names[speaker]);
      for (const turn of turns.filter((own) => names[own.speaker] === names[speaker])) {
        turn.speaker = first;
        show(turn);
      }
      listOwners();
    };
    return coloured(field, speaker);
  }

  function download() {
    const lines = turns.filter((turn) => turn.speaker !== LEFT_OVER).map((turn) => {
      const times = `${turn.start.toFixed(3)} ${Math.max(0.001, turn.end - turn.start).toFixed(3)}`;
      return `SPEAKER ${recording.id} 1 ${times} <NA> <NA> ${asWord(nameOf(turn.speaker))} <NA> <NA>\n`;
    });
    const file = new Blob([recording.comment ? `${recording.comment}\n` : "", ...lines], { type: "application/x-rttm" });
    make("a", { href: URL.createObjectURL(file), download: `${recording.name}.rttm` }).click();
  }

  for (const turn of turns) {
    const onclick = () => choose(turn);
    turn.mark = make("button", { onclick, tabIndex: -1 });
    Object.assign(turn.mark.style, { left: share(turn.start), width: share(turn.end - turn.start) });
    const words = make("span", { className: "words", dir: "auto" }, turn.words || `${(turn.end - turn.start).toFixed(1)} s`);
    const tabIndex = turn === turns[0] ? 0 : -1;
    turn.line = make("button", { className: "turn", onclick, tabIndex }, make("span", {}, clock(turn.start)), make("b"), words);
    show(turn);
  }
  listOwners();
  owner.onchange = () => {
    chosen.speaker = Number(owner.value);
    show(chosen);
  };
  original.onchange = () => chosen && playFrom(audio.currentTime - offset, !audio.paused);
  audio.onerror = () => (status.textContent = "The file cannot be played. Is it still beside this page?");
  audio.ontimeupdate = () => {
    now.style.left = share(audio.currentTime - offset);
    if (stopAt !== null && audio.currentTime - offset >= stopAt) {
      stopAt = null; // so that Play goes on from here
      audio.pause();
    }
  };
  document.onkeydown = (event) => {
    if (event.target.matches("input[type=text], input:not([type]), select, audio") || event.ctrlKey || event.metaKey || event.altKey) return;
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    const next = step && turns[turns.indexOf(chosen) + step];
    if (next) {
      event.preventDefault();
      choose(next);
      next.line.focus();
    } else if (event.key === "o") original.click();
    else if (event.key === "g") owner.focus();
  };

  const tick = [1, 2, 5, 10, 30].find((seconds) => recording.seconds / seconds < 14) || 30;
  const axis = make("div", { className: "axis" });
  for (let at = 0; at < recording.seconds; at += tick) {
    axis.append(make("span", {}, clock(at)));
    axis.lastChild.style.left = share(at);
  }
  const drawn = make("div", { className: "lanes" }, ...lanes.values(), axis, now);
  drawn.style.width = `max(100%, ${Math.round(3 * recording.seconds)}px)`;
  return make(
    "section", {},
    make("h1", {}, recording.name),
    make("p", { className: "hint" }, "Click a turn, or press ↓ and ↑, to hear that person alone. O switches to the original, and G gives the turn to someone else. To merge two speakers, give them one name."),
    warningList(recording.warnings),
    make("div", { className: "bar" }, audio, make("label", {}, original, " Original"), make("label", {}, "Give this turn to ", owner),
      make("button", { id: "download", onclick: download }, "Download the turns"), status),
    make("div", { className: "timeline" }, make("div", { className: "names" }, ...rows.map(nameField)), make("div", { className: "scroll" }, drawn)),
    make("h2", {}, turns.length ? "Turns" : "Nobody speaks"),
    ...turns.map((turn) => turn.line),
  );
}

const itemFiles = new Map(), waiting = new Map();

// The files of further items call this.
function addItems(number, items) {
  waiting.get(number)(items);
}

function itemsOfFile(dataset, number) {
  if (number && !itemFiles.has(number)) {
    itemFiles.set(number, new Promise((resolve) => waiting.set(number, resolve)));
    document.head.append(make("script", { src: `${dataset.files}/items-${number}.js` }));
  }
  return number ? itemFiles.get(number) : dataset.first;
}

function datasetView(dataset) {
  const audio = make("audio", { id: "player", controls: true }), list = make("div", { id: "items" });
  const place = make("span", { id: "status", role: "status" });
  const [back, next] = [["Previous", -1], ["Next", 1]].map(([text, step]) =>
    make("button", { id: text.toLowerCase(), onclick: () => showFrom(first + step * ITEMS_PER_PAGE) }, text));
  let first = 0;

  function player([label, address]) {
    const button = make("button", {}, `▶ ${label}`);
    button.onclick = () => {
      list.querySelector(".chosen")?.classList.remove("chosen");
      button.classList.add("chosen");
      audio.src = address;
      audio.play().catch(() => {});
    };
    return button;
  }

  async function showFrom(start) {
    first = start;
    const items = (await itemsOfFile(dataset, Math.floor(start / dataset.perFile))).slice(start % dataset.perFile).slice(0, ITEMS_PER_PAGE);
    if (start !== first) return;
    list.replaceChildren(...items.map((item) =>
      make("div", { className: "item" }, make("h3", {}, String(item.id)), warningList(item.warnings), ...item.players.map(player))));
    place.textContent = `Items ${Math.min(start + 1, dataset.count)} to ${start + items.length} of ${dataset.count}`;
    [back.disabled, next.disabled] = [start === 0, start + ITEMS_PER_PAGE >= dataset.count];
  }

  showFrom(0);
  document.onkeydown = null;
  const failures = dataset.failures.map((cells) => make("tr", {}, ...cells.map((cell) => make("td", {}, String(cell)))));
  return make(
    "section", {},
    make("h1", {}, "The dataset"),
    make("div", { className: "totals" }, ...dataset.totals.map(([what, count]) => make("div", {}, make("b", {}, count), what))),
    failures.length ? make("h2", {}, "Failures") : null,
    failures.length ? make("div", { className: "failures", tabIndex: 0 }, make("table", {}, ...failures)) : null,
    dataset.moreFailures ? make("p", { className: "hint" }, `${dataset.moreFailures} more are in failures.jsonl.`) : null,
    make("h2", {}, "Items, the most doubtful first"),
    make("div", { className: "bar" }, audio, back, next, place),
    list,
  );
}

const views = DATA.recordings.map((recording) => [recording.name, () => recordingView(recording)]);
if (DATA.dataset) views.unshift(["The dataset", () => datasetView(DATA.dataset)]);
const holder = make("div"), made = new Map();
const chooser = make("select", { id: "view" }, ...views.map(([name], index) => make("option", { value: index }, name)));
// A view is kept with its keys, so that corrections outlast a look at another.
chooser.onchange = () => {
  if (!made.has(chooser.value)) made.set(chooser.value, [views[chooser.value][1](), document.onkeydown]);
  const [view, onkeydown] = made.get(chooser.value);
  holder.replaceChildren(view);
  document.onkeydown = onkeydown;
};
chooser.onchange();
document.getElementById("main").append(...(views.length > 1 ? [make("label", {}, "Show ", chooser)] : []), holder);
