// The search takes a leading hyphen for "not", so it would find no flag such as --thorough.
document.querySelector(".md-search__input")?.addEventListener("input", ({ target }) => {
  if (/(^|\s)--/.test(target.value)) target.value = target.value.replace(/(^|\s)--/g, "$1");
});
