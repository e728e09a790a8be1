"""Recordings of EEG, MEG and the like as tables, through MNE, which is imported only for files."""

import re
from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import DataError, Remedy, counted, listed
from slgm_cvx.reading.context import Stated
from slgm_cvx.reading.guards import check_unpacked, reading, required

# Match whole words. MNE matches a prefix, and so takes the annotation "Badminton" for "bad".
_BAD, _BREAK = (re.compile(rf"(?i:{w})(?![a-z])") for w in ("bad", "edge|boundary|new segment"))
# EDF states a signal's type in the first word of its label, and MNE takes every signal for EEG.
_OTHER_TYPE = re.compile(
    r"(?i:e[ck]g|eog|erg|emg|resp|temp|s[ap]o2|light|sound|event)(?![a-z]{2})|[HV]EOG"
)
# A recording of several files is opened through its header.
_HEADERS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}


def signal_path(path: Path) -> Path | None:
    """The path to give MNE if the format can span several files, or is a folder; else None."""
    suffix = path.suffix.lower()
    if (header := path.with_name(path.stem + _HEADERS.get(suffix, suffix))).exists():
        suffix, path = header.suffix.lower(), header
    elif suffix in (".vmrk", ".fdt") and path.exists():
        raise ValueError(f"it is part of a recording whose header, {header.name}, is not beside it")
    several = (suffix in (".vhdr", ".set", ".fif") and path.is_file()) or (suffix and path.is_dir())
    return path if several else None


def signals_at(path: Path, wanted: Collection[str]) -> list[pd.DataFrame]:
    """The trials of a file in any format that MNE reads. The extension determines the format."""
    suffix = path.suffix.lower()
    mne = required("mne", suffix[1:].upper(), "mne")
    with reading(f"a file of type {suffix[1:].upper()}"):
        if suffix == ".fif" and mne.what(path) == "epochs":
            return signal_tables(mne.read_epochs(path, verbose="error"), wanted)
        try:
            recording = mne.io.read_raw(path, verbose="error")
            check_unpacked(2.0 * recording.n_times * len(recording.ch_names))
        except TypeError:  # MNE raises this if an EEGLAB file holds epochs
            recording = mne.read_epochs_eeglab(path, verbose="error")
        return signal_tables(recording, wanted)


def signal_tables(data: Any, wanted: Collection[str] = ()) -> list[pd.DataFrame]:
    """The epochs or stretches of data channels and `wanted` ones, without those marked as bad."""
    if not hasattr(data, "get_data"):
        raise TypeError(f"MNE's Raw and Epochs can be fitted, but not {type(data).__name__}")
    info, notes = data.info, list[str]()
    names = _good_channels(data, ",".join(wanted).split(","), notes)
    if hasattr(data, "first_time"):
        trials = _good_stretches(data, names, notes) if data.n_times else []
        slower = _stated_rates(data)
    else:
        trials = list(data.get_data(names).reshape(-1, len(names), len(data.times)).mT)
        slower = _apparent_rates(np.array(trials), names, info["sfreq"]) if trials else {}
    if not trials:
        raise ValueError("too few samples: the recording is empty, or all of it is marked as bad")
    band = info["highpass"], info["lowpass"]
    stated = Stated(info["sfreq"], band, slower=slower or None, notes=tuple(notes))
    return [stated.on(pd.DataFrame(trial, columns=pd.Index(names))) for trial in trials]


def _good_channels(data: Any, wanted: list[str], notes: list[str]) -> list[str]:
    types, bad = dict(zip(data.ch_names, data.get_channel_types(), strict=True)), data.info["bads"]
    try:
        kinds = set(data.get_channel_types(only_data_chs=True))
    except ValueError:
        kinds = set()
    types |= {n: m[0].lower() for n in types if types[n] == "eeg" and (m := _OTHER_TYPE.match(n))}
    # If there is no channel of brain data, use every type but the trigger channels.
    kinds = kinds & set(types.values()) or set(types.values()) - {"stim"}
    others = {name: kind for name, kind in types.items() if not (kind in kinds or name in wanted)}
    if described := [f"{name!r} ({kind})" for name, kind in others.items()]:
        notes.append(f"channels of other kinds are left out: {listed(described, quote=False)}")
    if bad:
        notes.append(f"channels that are marked as bad are left out: {listed(bad)}")
    if len(names := [name for name in types if name not in others and name not in bad]) < 2:
        raise ValueError(f"a graph needs at least two good data channels, not {len(names)}")
    return names


def _good_stretches(raw: Any, names: list[str], notes: list[str]) -> list[Array]:
    values, rate = raw.get_data(names, verbose=False).T.copy(), raw.info["sfreq"]
    pauses, lengths = _edf_pauses(Path(raw.filenames[0] or ""), notes)

    def row(seconds: float) -> int:
        """The row at this time. An EEGLAB boundary, halfway between rows, gives the later one."""
        return int(np.clip((seconds - raw.first_time) * rate + 0.55, 0, len(values)))

    bad, cuts, reasons = np.zeros(len(values), bool), {0, len(values), *map(row, pauses)}, []
    for mark in raw.annotations:
        # Annotation times include the pauses and the rows do not, so subtract the earlier pauses.
        onset = mark["onset"] - lengths[pauses + np.cumsum(lengths) <= mark["onset"]].sum()
        first, last, reason = row(onset), row(onset + mark["duration"]), str(mark["description"])
        if _BREAK.match(reason):
            cuts.add(first)
        elif _BAD.match(reason) and mark.get("ch_names"):
            values[first:last, np.isin(names, mark["ch_names"])] = np.nan
        elif _BAD.match(reason):
            bad[first:last] = True
            reasons.append(reason)
            cuts |= {first, last}
    if bad.any():
        kinds = listed(dict.fromkeys(reasons), most=4)
        notes.append(f"{counted(bad.sum(), 'row')} annotated as {kinds} left out")
    return [values[first:last] for first, last in pairwise(sorted(cuts)) if not bad[first]]


def _edf_pauses(path: Path, notes: list[str]) -> tuple[Array, Array]:
    """The start, in recorded seconds, and length of each EDF+D pause. Also notes truncation."""
    if path.suffix.lower() not in (".edf", ".bdf") or not path.is_file():
        return np.zeros(0), np.zeros(0)
    with path.open("rb") as file:
        header = file.read(256)
        count, promised, seconds = int(header[252:]), int(header[236:244]), float(header[244:252])
        signals = file.read(256 * count)
        samples = [int(signals[216 * count + 8 * n :][:8].strip(b"\0")) for n in range(count)]
        offsets = np.cumsum([0, *samples]) * (3 if header.startswith(b"\xff") else 2)
        records = (path.stat().st_size - 256 * (count + 1)) // offsets[-1]
        timer, onsets = signals.find(b"DF Annotations", 0, 16 * count) // 16, []
        # In a discontinuous file, each record's first annotation is the time at which it starts.
        for record in range(records if header[193:197] == b"DF+D" and timer >= 0 else 0):
            file.seek(256 * (count + 1) + record * offsets[-1] + offsets[timer])
            match = re.match(rb"[-+]\d+(\.\d*)?", file.read(32))
            onsets.append(float(match[0]) if match else np.nan)
    lengths = np.diff(onsets) - seconds
    if len(pauses := np.flatnonzero(np.abs(lengths) > seconds / max(samples) / 2)):
        notes.append(f"the recording has {counted(len(pauses), 'pause')}, and no lag crosses one")
    if promised > records:
        notes.append(f"the file is truncated: it has {records} of its {promised} records")
    return (pauses + 1) * seconds, lengths[pauses]


def _stated_rates(raw: Any) -> dict[str, float]:
    """The original rates of the EDF channels that MNE upsampled, from its private attributes."""
    try:
        extras, picks = raw._raw_extras[0], raw._read_picks[0]
        seconds = extras["record_length"][0] / extras["record_length"][1]
        rates = (extras["n_samps"][extras["sel"]][picks] / seconds).tolist()
    except (AttributeError, IndexError, KeyError, TypeError):
        return {}
    pairs = zip(raw.ch_names, rates, strict=False)
    return {name: rate for name, rate in pairs if rate < raw.info["sfreq"] * (1 - 1e-9)}


def _apparent_rates(epochs: Array, names: list[str], rate: float) -> dict[str, float]:
    """Estimate upsampled channels' original rates, which Epochs lack, from a spectral cut-off."""
    window = np.kaiser(epochs.shape[1], 10)[:, None]
    power = (np.abs(np.fft.rfft(np.nan_to_num(epochs) * window, axis=1)) ** 2).mean(axis=0)
    above = np.maximum.accumulate(power[::-1])[::-1] + 1e-300
    # The Kaiser window smears a sharp cut-off over 7 frequency bins, so compare bins 8 apart.
    falls = np.log10(power[:-8] / above[8:] + 1e-300)
    steepest, found = falls.argmax(axis=0) if len(falls) else [], {}
    for channel, place in enumerate(steepest):
        if place > 4 and falls[place, channel] > 5 and falls[place].min() < 2:
            found[names[channel]] = rate / max(round(epochs.shape[1] / (place + 2) / 2), 2)
    return found


def at_recorded_rate(table: Any) -> Any:
    """The table decimated to its channels' original rate, since upsampling makes false edges."""
    stated = Stated.of(table)
    if not (stated.slower and stated.sampling_rate):
        return table
    rates = {name: stated.slower.get(name, stated.sampling_rate) for name in table}
    rate = min(rates.values())
    step, slowest = stated.sampling_rate / rate, [name for name in rates if rates[name] == rate]
    if len(slowest) < len(rates):
        raise DataError(
            f"{listed(slowest)} {'were' if slowest[1:] else 'was'} recorded at {rate:g} Hz, and "
            f"other channels at up to {max(rates.values()):g} Hz, which makes false edges: choose ",
            Remedy("channels"),
            f" of one rate, or resample all to {rate:g} Hz",
        )
    if abs(step - round(step)) > 1e-9:
        raise DataError(f"the channels were recorded at {rate:g} Hz: resample them to that rate")
    kept = table.iloc[:: round(step)].reset_index(drop=True)
    return replace(stated, sampling_rate=rate, slower=None).on(kept)
