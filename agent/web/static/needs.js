// What a site of the fleet may need, from the gravest on.

export const NEEDS = {
  neutral: "Broken neutral",
  supply: "No supply",
  voltage: "Voltage",
  overload: "Overload",
  silent: "Silent",
  fault: "Fault",
  "voltage-earlier": "Voltage earlier",
  "voltage-possible": "Voltage in doubt",
  loading: "High load",
  behind: "Out of time",
  gaps: "Gaps",
  "bad-messages": "Bad messages",
  "old-history": "Old history",
  unverified: "Unverified",
};
export const needLook = ({ level }) => (level === "urgent" ? "bad" : "warn");
export const needText = ({ kind, level, words }) => `${level === "urgent" ? "✕" : "!"} ${NEEDS[kind]}: ${words}`;
