// Quarto searches with Fuse, which takes a query for one phrase and all pages for equals. This class
// answers in its place: the words may stand anywhere on a page, and the manual comes first.
window.Fuse = class {
  static FILLERS = new Set("a an and do how i in is my of on the to what with".split(" "));
  static MOST_OF_A_PAGE = 3;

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
    const found = this.sections
      .map((section) => this.rated(section, counts, onPage.get(section.page), query.trim()))
      .filter(({ score }) => score > 0)
      .sort((one, other) => one.rank - other.rank || other.score - one.score);
    const taken = new Map();
    const shown = found.filter(({ section: { href, page } }) => {
      const count = taken.get(page) ?? 0;
      // Quarto would put a page's opening ahead of a section that matches better.
      if (count >= Fuse.MOST_OF_A_PAGE || (count && href === page)) return false;
      return taken.set(page, count + 1);
    });
    return shown
      .slice(0, limit)
      .map(({ section }) => ({ item: { ...section, text: this.excerpt(section.text, patterns[0]) } }));
  }

  // The rank orders the kinds of match, and the score those of one kind.
  rated(section, counts, onPage, query) {
    const { href, title, topic = "" } = section;
    const [inTitle, inHeading, inText] = [`${title} ${topic}`, section.section, section.text].map(counts);
    const hasAll = onPage.every((count, word) => count || inTitle[word]);
    const scores = inText.map((count, word) => 3 * Math.sign(inTitle[word] + inHeading[word]) + Math.log1p(count));
    const isSource = href.startsWith("nbs/support/");
    const kinds = [
      href.startsWith("reference/") && href.endsWith(`#${query}`) && /_|[a-z][A-Z]/.test(query), // a name in full
      href.startsWith("docs/") && inTitle.every(Boolean),
      !isSource && inTitle.every(Boolean),
      href.startsWith("docs/"),
      !isSource,
      true,
    ];
    return { section, rank: kinds.indexOf(true), score: hasAll * scores.reduce((sum, each) => sum + each, 0) };
  }

  // Cut at spaces alone, since the text holds HTML entities.
  excerpt(text, pattern) {
    const start = text.lastIndexOf(" ", text.search(pattern) - 40) + 1;
    const end = text.indexOf(" ", start + 240);
    return (start ? "… " : "") + (end < 0 ? text.slice(start) : `${text.slice(start, end)} …`);
  }
};
