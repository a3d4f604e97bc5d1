// A warning, on every page, while usage is not up to date.

import { get, session } from "./api.js";
import { fill, h } from "./dom.js";
import { grouped, isZero } from "./exact.js";

const SECONDS_APART = 20;
let askedAt = -Infinity;

export const banner = h("div.banner", { role: "status" });

function lasting(seconds) {
  if (seconds < 120) return `${seconds} seconds`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} minutes` : `${Math.round(seconds / 3600)} hours`;
}

export async function checkRollup() {
  if (!session.key || document.hidden || Date.now() - askedAt < SECONDS_APART * 1000) return;
  askedAt = Date.now();
  const status = await get("v1/status").catch(() => null);
  if (!status) return;
  const { rollup_lag_seconds: lag, rollup_silent_seconds: silent = 0, audit_needed: lost, records_set_aside: aside } = status;
  const said = [
    !isZero(lag) && `Usage is about ${lasting(Number(lag))} behind. Totals and charges lack the newest events, and no period closes until it has caught up.`,
    !isZero(silent) && isZero(lag) && `Nothing has been counted for about ${lasting(Number(silent))}. Totals and charges lack the newest events, and no period closes. Run meterline doctor.`,
    lost && "Totals and charges may lack some events, and no period closes. Run meterline audit --repair.",
    !isZero(aside) && `${grouped(aside)} of this workspace's events could not be counted. Run meterline audit --repair.`,
  ];
  fill(banner, said.filter(Boolean).map((each) => h("p.notice", {}, each)));
}

setInterval(checkRollup, 5000);
