// How values are put into words.

export const BAND = 1.96; // standard deviations, which hold 95%
export const wiresOf = (phase) => [...String(phase)].map(Number);
export const phaseName = (phase) => wiresOf(phase).map((wire) => `L${wire}`).join("–");
export const banded = (value, sd, unit, digits = 1) => `${value.toFixed(digits)} ± ${(BAND * sd).toFixed(digits)} ${unit}`;
export const count = (number, thing) => `${number.toLocaleString("en")} ${thing}${number === 1 ? "" : "s"}`;

export function lasting(seconds) {
  const [size, unit] = [[1, "s", 120], [60, "min", 7200], [3600, "h", 172800], [86400, "days", Infinity]].find(([, , below]) => seconds < below);
  return `${Math.max(Math.round(seconds / size), 0)} ${unit}`;
}

export const date = (time) => new Date(time).toLocaleDateString([], { day: "numeric", month: "short", year: "numeric" });
export const dayOf = (time) => new Date(time).toLocaleDateString([], { day: "numeric", month: "short" });
export const clock = (time) => new Date(time).toLocaleTimeString([], { hour: "2-digit", minute: "2-digit", hourCycle: "h23" });

// A search ignores case and accents, and wants each of its words. It scores 2 for whole words, 1 for parts, or 0.
export function matcher(search) {
  const plain = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase(), words = plain(search).split(/\s+/);
  const whole = (text) => plain(text).match(/\p{L}+|\p{N}+/gu) ?? [], wanted = whole(search);
  return (text) => (words.every((word) => plain(text).includes(word)) ? 1 + wanted.every((word) => whole(text).includes(word)) : 0);
}
