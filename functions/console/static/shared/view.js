// What is on show lives in the URL's fragment, as #/page?name=value, so a view can be shared.

export function current() {
  const [, page, query] = /^#?\/?([^?]*)\??(.*)$/.exec(location.hash);
  return { page: page || "usage", query: Object.fromEntries(new URLSearchParams(query)) };
}

export function link(page, query = {}) {
  const text = String(new URLSearchParams(Object.entries(query).filter(([, value]) => value)));
  return `#/${page}${text && `?${text}`}`;
}

export function go(page, query) {
  if (location.hash === link(page, query)) dispatchEvent(new Event("hashchange"));
  else location.hash = link(page, query);
}

/** A `go` for the end of work that takes a while. It leaves alone someone who has since gone to another view. */
export function onward() {
  const from = location.hash;
  return (page, query) => location.hash === from && go(page, query);
}

/** Notes a part of the view in the address, without drawing the page again. */
export function remember(values) {
  const { page, query } = current();
  history.replaceState(null, "", link(page, { ...query, ...values }));
}
