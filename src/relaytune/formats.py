"""Converts what earlier releases stored, as it is read. No other module knows older formats."""

from collections.abc import Callable
from typing import Any

from relaytune.config.loop import Config
from relaytune.points import SETTINGS

Json = dict[str, Any]

# The keys that an earlier release did not write, by table. They take their defaults. Any other
# key that is missing means that the file is damaged.
ADDED_KEYS = {
    "": "reason findings block blocks surge schedule pair assumes config tried tried_with "
    "valve upset valve_faults pv_bend regulation_error failed_trials",
    "uncertainty.": "variants",
    "ultimate.": "sampled",
    "model.": "gain lags gain_interval lag_intervals dead_time_interval horizon",
    "settings.": "setpoint_weight pv_filter recommended_setpoint_weight "
    "recommended_pv_filter objection cost",
    "robustness.": "lower_gain_margin",
    "design.": "tau_c peak_db tune_for amplitude setpoint_weight pv_filter weight_step "
    "has_filter max_deviation largest_load",
    "design.scan.": "derivative_filter_time pv_filter setpoint_weight derivative_weight",
    "device.": "pending meaning traits found left whole changes",
    "verification.": "to_keep by_device ms ms_interval mt predicted_ms criteria",
    "log.": "setpoint time_unit",
}


def result(run: Json, own_config: Callable[[], Config | None]) -> Json:
    """A result that has no `reason`, in today's form. `own_config` reads its copy of the config."""
    for each in (run, *run.get("loops", ())):
        if each.get("status", "ok") != "ok":
            unfinished = each["message"].startswith("This run has not ended")
            each["reason"] = "unfinished" if unfinished else "not-recorded"
    if run.get("log"):  # its config.toml describes the log, and no loop
        return run
    # These two are absent in format 1, and null once the second release has saved it again.
    design, device = run.get("design"), run.get("device")
    if design and design.get("amplitude") is None and (config := own_config()):
        design["amplitude"] = config.experiment.amplitude
    if device and device.get("meaning") is None and (config := own_config()):
        device["meaning"] = config.meaning_of_settings
    return run


def journal_entries(entry: Json, found: Json, earlier: list[Json]) -> list[Json]:
    """One entry of a journal, as entries of format 2. `found` is the journal's first entry.

    Format 1 also held the PV. It left out which write was refused, what a commit kept, and that
    a change of mode may bump the output.
    """
    if entry["event"] == "found":
        return [entry | {"values": {k: x for k, x in entry["values"].items() if k != "pv"}}]
    if found.get("format") != 1:
        return [entry]
    writes = (each for each in earlier if each["event"] == "write")
    match entry:
        case {"event": "refused"} if "point" not in entry:
            return [entry | {"point": [{"point": ""}, *writes][-1]["point"]}]
        case {"event": "commit"} if "values" not in entry:
            values = found["values"] | {each["point"]: each["value"] for each in writes}
            return [entry | {"values": {k: x for k, x in values.items() if k in SETTINGS}}]
        case {"event": "write", "point": "mode"}:
            return [entry, {"event": "unknown", "point": "output"}]
    return [entry]
