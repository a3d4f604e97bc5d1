// Words for prices and their intervals.

export const PERIODS = ["days", "weeks", "months", "quarters", "half-years", "years"];

export const intervalLabel = ({ count, period }) => (String(count) === "1" ? period.slice(0, -1) : `${count} ${period}`);

export const priceLabel = ({ metering_filter, currency, billing_interval }) =>
  [metering_filter && (metering_filter.name || metering_filter.id), `${currency} per ${intervalLabel(billing_interval)}`].filter(Boolean).join(" · ");

/** Tiers to begin from. */
export const blankTiers = (productType) => [{ type: ["flat_fee", "credit"].includes(productType) ? "fee" : "volume" }];
