// Holds what the user has chosen. All but the line is kept in the address, for a reload or a bookmark.

const WATCHES_AT_FIRST = 3;

export class Choices {
  line = { run: "", track: 0 };

  constructor(spans) {
    const kept = new URLSearchParams(location.hash.slice(1));
    [this.log, this.net] = [kept.has("log"), kept.has("net")];
    this.span = spans.includes(kept.get("span")) ? kept.get("span") : spans[0];
    const keys = kept.getAll("key");
    /** This maps names to their quantities, and is null until the user has chosen. */
    this.watches = kept.has("watch") ? new Map(kept.getAll("watch").map((name, index) => [name, keys[index]])) : null;
  }

  /** Return the watches that get a trend, in the config's order, with their quantities. */
  plotted(watches, limit) {
    const known = watches.filter(({ quantities }) => quantities.length);
    const ticked = this.watches ? known.filter(({ name }) => this.watches.has(name)) : known.slice(0, WATCHES_AT_FIRST);
    const keyOf = ({ name, quantities }) => quantities.find((key) => key === this.watches?.get(name)) ?? quantities[0];
    return new Map(ticked.slice(0, limit).map((watch) => [watch.name, keyOf(watch)]));
  }

  keep() {
    const switches = ["log", "net"].filter((name) => this[name]).map((name) => [name, ""]);
    const watches = this.watches?.size === 0 ? [["watch", ""]] : asQuery(this.watches ?? []);
    history.replaceState(null, "", `#${new URLSearchParams([["span", this.span], ...switches, ...watches])}`);
  }
}

export const asQuery = (watches) => [...watches].flatMap(([name, key]) => [["watch", name], ["key", key]]);
