// What the user has chosen. All but the line is kept in the address, for a reload or a bookmark.
import { quantitiesOf } from "./watches.js";

const WATCHES_AT_FIRST = 3;

export class Choices {
  line = { run: "", track: 0 };

  constructor(spans) {
    const kept = new URLSearchParams(location.hash.slice(1));
    [this.log, this.net] = [kept.has("log"), kept.has("net")];
    this.span = spans.includes(kept.get("span")) ? kept.get("span") : spans[0];
    const keys = kept.getAll("key");
    /** Names and their quantities; null until the user has chosen. */
    this.watches = kept.has("watch") ? new Map(kept.getAll("watch").map((name, index) => [name, keys[index]])) : null;
  }

  /** The watches that get a trend, in the config's order, with their quantities. */
  plotted(watched, most) {
    const known = Object.entries(watched).filter(([, watch]) => quantitiesOf(watch).length);
    const ticked = this.watches ? known.filter(([name]) => this.watches.has(name)) : known.slice(0, WATCHES_AT_FIRST);
    const keyOf = (name, keys) => keys.find((key) => key === this.watches?.get(name)) ?? keys[0];
    return new Map(ticked.slice(0, most).map(([name, watch]) => [name, keyOf(name, quantitiesOf(watch))]));
  }

  keep() {
    const switches = ["log", "net"].filter((name) => this[name]).map((name) => [name, ""]);
    const watches = this.watches?.size === 0 ? [["watch", ""]] : asQuery(this.watches ?? []);
    history.replaceState(null, "", `#${new URLSearchParams([["span", this.span], ...switches, ...watches])}`);
  }
}

export const asQuery = (watches) => [...watches].flatMap(([name, key]) => [["watch", name], ["key", key]]);
