// Updates a live page in place. A reload would undo scrolling and the keyboard's focus.
const pause = document.currentScript.dataset.seconds * 1000;

const isSameKind = (shown, fresh) => shown.nodeName === fresh.nodeName && shown.id === fresh.id;

function patch(shown, fresh) {
  if (shown.nodeType !== Node.ELEMENT_NODE) {
    if (shown.data !== fresh.data) shown.data = fresh.data;
    return;
  }
  for (const name of shown.getAttributeNames()) if (!fresh.hasAttribute(name)) shown.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  const children = [...fresh.childNodes];
  const ids = new Set(children.map((child) => child.id));
  for (const child of [...shown.children]) if (child.id && !ids.has(child.id)) child.remove();
  children.forEach((child, index) => {
    const present = shown.childNodes[index];
    if (present && isSameKind(present, child)) patch(present, child);
    else if (present && !present.id && !child.id) present.replaceWith(child);
    else shown.insertBefore(child, present ?? null);
  });
  while (shown.childNodes.length > children.length) shown.lastChild.remove();
}

async function update() {
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(2 * pause) });
    if (!response.headers.has("thresher-live")) return location.reload();
    // The style and the script have another nonce, and are not needed again.
    const text = (await response.text()).replace(/<(style|script|noscript)\b[^]*?<\/\1>|<(meta|link) [^>]*>/g, "");
    const fresh = new DOMParser().parseFromString(text, "text/html");
    document.title = fresh.title;
    const focused = document.activeElement;
    patch(document.body, fresh.body);
    // A run's link has moved to another table.
    if (!focused.isConnected) [...document.links].find((link) => link.href === focused.href)?.focus({ preventScroll: true });
  } catch {
    Object.assign(document.querySelector("nav a[href='?paused']"), { className: "paused", textContent: "No answer · retrying" });
  }
  setTimeout(update, pause);
}

setTimeout(update, pause);
