// How values are put into words.

export const BAND = 1.96; // standard deviations, which hold 95%
export const wiresOf = (phase) => [...String(phase)].map(Number);
export const phaseName = (phase) => wiresOf(phase).map((wire) => `L${wire}`).join("–");
export const banded = (value, sd, unit, digits = 1) => `${value.toFixed(digits)} ± ${(BAND * sd).toFixed(digits)} ${unit}`;
export const count = (number, thing) => `${number} ${thing}${number === 1 ? "" : "s"}`;

export function lasting(seconds) {
  const [size, unit] = [[1, "s", 120], [60, "min", 7200], [3600, "h", 172800], [86400, "days", Infinity]].find(([, , below]) => seconds < below);
  return `${Math.max(Math.round(seconds / size), 0)} ${unit}`;
}

const MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
export const dayOf = (time) => `${new Date(time).getDate()} ${MONTHS[new Date(time).getMonth()]}`;
export const date = (time) => `${dayOf(time)} ${new Date(time).getFullYear()}`;
export const clock = (time) => [new Date(time).getHours(), new Date(time).getMinutes()].map((part) => `${part}`.padStart(2, "0")).join(":");

// A search ignores case and accents, and wants each of its words. It scores 2 for whole words, 1 for parts, or 0.
export function matcher(search) {
  const plain = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
  const words = plain(search).split(/\s+/);
  const whole = (text) => plain(text).match(/\p{L}+|\p{N}+/gu) ?? [];
  const wanted = whole(search);
  return (text) => (words.every((word) => plain(text).includes(word)) ? 1 + wanted.every((word) => whole(text).includes(word)) : 0);
}
