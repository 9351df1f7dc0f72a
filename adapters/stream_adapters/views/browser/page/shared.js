// What every part of the page uses. Users' text only ever enters it through `textContent`.

export const $ = (id) => document.getElementById(id);

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export function element(name, text, ...children) {
  const made = document.createElement(name);
  made.textContent = text;
  made.append(...children);
  return made;
}

/** Show the text in an element, or hide the element if there is none. */
export function tell(id, text) {
  $(id).textContent = text ?? "";
  $(id).hidden = !text;
}

/** The server's answer. With `posted`, it is asked to change something. */
export async function ask(name, posted) {
  const options = posted && { method: "POST", body: JSON.stringify(posted) };
  const response = await fetch(name, options).catch(() => {
    throw new Error("The command has stopped. Start cardioresp view again, and open its new address.");
  });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}
