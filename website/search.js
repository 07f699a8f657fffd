// Quarto searches with Fuse, which takes a query for one phrase and all pages for equals. This class
// answers in its place: the words may stand anywhere on a page, and the manual comes first.
window.Fuse = class {
  static FILLERS = new Set("a an and do how i in is my of on the to what with".split(" "));
  // The source notebooks come after everything else, however well they match.
  static WEIGHTS = [[/^nbs\/support\//, 0.001], [/^docs\//, 3], [/^(nbs|reference)\//, 1.5], [/^/, 1]];

  sections = [];
  pages = new Map(); // the whole text of each

  add(section) {
    const page = section.href.split("#")[0];
    this.sections.push({ ...section, page });
    this.pages.set(page, `${this.pages.get(page) ?? ""} ${section.text}`);
  }

  search(query, { limit }) {
    const words = query.toLowerCase().replace(/['’]s\b/g, "").match(/[\p{L}\p{N}_]+/gu) ?? [];
    const meant = words.filter((word) => !Fuse.FILLERS.has(word));
    const stems = (meant.length ? meant : words).map((word) => word.replace(/(?<=...)(ing|s)$/, ""));
    const patterns = stems.map((stem) => new RegExp(`(?<![\\p{L}\\p{N}])${stem}`, "giu"));
    const counts = (text) => patterns.map((pattern) => text?.match(pattern)?.length ?? 0);
    const onPage = new Map([...this.pages].map(([page, text]) => [page, counts(text)]));
    return this.sections
      .map((section) => ({ section, score: this.score(section, counts, onPage.get(section.page), query.trim()) }))
      .filter(({ score }) => score > 0)
      .sort((one, other) => other.score - one.score)
      .slice(0, limit)
      .map(({ section }) => ({ item: { ...section, text: this.excerpt(section.text, patterns[0]) } }));
  }

  score({ href, title, section, topic, text }, counts, onPage, query) {
    const [inTitle, inHeading, inText] = [`${title} ${topic ?? ""}`, section, text].map(counts);
    let total = 0;
    for (const word of onPage.keys()) {
      if (!onPage[word] && !inTitle[word]) return 0;
      total += 4 * Math.sign(inTitle[word]) + 3 * Math.sign(inHeading[word]) + Math.log1p(inText[word]);
    }
    // Whoever types a name of the package in full wants its entry.
    const isEntry = href.startsWith("reference/") && section === query && /_|[a-z][A-Z]/.test(query);
    return total * (isEntry ? 100 : Fuse.WEIGHTS.find(([place]) => place.test(href))[1]);
  }

  // Cut at spaces alone, since the text holds HTML entities.
  excerpt(text, pattern) {
    const start = text.lastIndexOf(" ", text.search(pattern) - 40) + 1;
    const end = text.indexOf(" ", start + 240);
    return (start ? "… " : "") + (end < 0 ? text.slice(start) : `${text.slice(start, end)} …`);
  }
};
