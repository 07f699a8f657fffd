// What a style sheet cannot do, because it depends on how wide things turn out.
(() => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const isCut = (node) => node.scrollWidth > node.clientWidth + 1;
  const SCROLLERS = 'main :is(table, div.sourceCode, pre:not(.sourceCode), math[display="block"])';
  const SMALLEST_EQUATION = 11; // pixels

  // A long name may break after a dot or an underscore, and between its capitalized words.
  function breakNamesBetweenWords() {
    for (const holder of all("main h1, main h2, main h3, #TOC a")) {
      for (const node of [...holder.childNodes].filter((each) => each instanceof Text)) {
        const words = node.data.split(/(?<=\w[._])(?=[A-Za-z])|(?<=[a-z]{2})(?=[A-Z][a-z])/);
        node.replaceWith(...words.flatMap((word) => [document.createElement("wbr"), word]).slice(1));
      }
    }
  }

  function markSentences() {
    for (const output of all("main .cell-output pre")) {
      const text = output.textContent.trim();
      output.classList.toggle("sentences", !(text.includes("\n") && /\S {2,}\S/.test(text)));
    }
  }

  // Each step measures everything before it changes anything, so the page is laid out only a few times.
  function fitEquations() {
    const equations = all('main math[display="block"]');
    for (const math of equations) {
      math.classList.remove("too-wide");
      math.style.fontSize = "";
    }
    equations.filter(isCut).forEach((math) => math.classList.add("too-wide"));
    for (const math of equations.filter(isCut)) {
      let size = parseFloat(getComputedStyle(math).fontSize);
      while (isCut(math) && --size >= SMALLEST_EQUATION) math.style.fontSize = `${size}px`;
    }
  }

  function showWhatScrolls() {
    all(".scroll-cue").forEach((cue) => cue.remove());
    const cut = all(SCROLLERS).filter(isCut);
    // A first column that took most of the width would leave no room for the others.
    const kept = cut.filter((node) => node.rows?.[0].cells[0].offsetWidth < 0.55 * node.clientWidth);
    all("main table").forEach((table) => table.classList.toggle("keeps-first-column", kept.includes(table)));
    for (const node of cut) {
      const cue = document.createElement("div");
      cue.className = "scroll-cue";
      cue.textContent = "scroll for more →";
      cue.ariaHidden = "true";
      node.before(cue);
      node.tabIndex = 0; // for the arrow keys
    }
  }

  function fit() {
    fitEquations();
    showWhatScrolls();
  }

  breakNamesBetweenWords();
  markSentences();
  fit();
  document.fonts.addEventListener("loadingdone", fit);
  document.addEventListener("toggle", fit, true); // a solution has opened
  // A phone also resizes as its address bar slides away, which changes no width.
  let width = innerWidth;
  addEventListener("resize", () => width !== (width = innerWidth) && fit());
})();
