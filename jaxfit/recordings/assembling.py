"""Turning the chosen channels into sweeps, in jaxfit's units."""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxfit.errors import InputError
from jaxfit.recordings import sampling
from jaxfit.recordings.channels import Channel, RawSweep, Series
from jaxfit.recordings.choosing import choose_response, choose_stimulus
from jaxfit.recordings.commands import steady_offsets
from jaxfit.recordings.corrections import with_bias
from jaxfit.recordings.options import Options
from jaxfit.recordings.plausibility import check_current_scale, unit_of
from jaxfit.recordings.recording import Clamp, Recording, Samples, Sweep
from jaxfit.recordings.steps import Steps
from jaxfit.recordings.units import other_quantity

# A measured stimulus this far from its command shows a level set on the amplifier.
_SMALLEST_OFFSET = {"current": 0.003, "voltage": 2.0}


@dataclass
class Assembler:
    """Builds one recording from a series and, where one is supplied, a separate stimulus."""

    series: Series
    supplied: Series | None
    clamp: Clamp
    options: Options
    notes: list[str] = field(default_factory=list)
    # The channels to use. Those not given are chosen, and are found here afterwards.
    response: Channel | None = None
    stimulus: Channel | None = None
    # Whether the stimulus went through an amplifier's input, so that it may carry transients.
    stimulus_is_measured: bool = False
    _bases: set[str] = field(default_factory=set)

    def build(self, *, has_response: bool) -> Recording:
        response = self.response
        if has_response and response is None:
            wanted = other_quantity(self.clamp)
            response = choose_response(self.series, wanted, self.options, self.notes)
            if response is None:
                raise InputError(
                    f"It has no {wanted} channel, which is the response in {self.clamp} clamp. "
                    "Check --clamp, or choose one with --response-channel and set "
                    f"--{wanted}-unit: {self.series.list_channels()}."
                )
        self.response = response
        if self.options.steps is not None and response is not None:
            return self._with_bias(self._with_steps(response))
        return self._with_bias(self._with_channels(response))

    def _with_bias(self, recording: Recording) -> Recording:
        """Add the steady current that the file records beside each voltage."""
        traces = self.response.traces if self.response and recording.stimulus_source else []
        biases = np.repeat([trace.bias for trace in traces], self.options.split or 1)
        is_users = self.options.bias is not None and (self.supplied or self.options.steps)
        if not biases.any() or is_users or self.clamp != "current":
            return recording
        self.notes.append(
            f"The file's bias current (up to {max(biases, key=abs):.3g} nA) is added to the "
            "stimulus."
        )
        sweeps = map(with_bias, recording.sweeps, biases)
        return replace(recording, sweeps=tuple(sweeps))

    def _with_steps(self, response: Channel) -> Recording:
        traces = self._timed(self._convert(response), [])
        steps = Steps(self.options, self.clamp, [trace.level for trace in traces])
        self._bases.add(steps.unit.base)
        holding = self.options.level("holding", self.clamp, steps.unit.base)
        sweeps = []
        for index, sweep in enumerate(self._sweeps(response, traces)):
            waveform = steps.waveform(index, sweep, holding)
            sweeps.append(self._driven(sweep, waveform, float(waveform[0])))
        return self._recording(sweeps, response, f"steps {self.options.steps}")

    def _with_channels(self, response: Channel | None) -> Recording:
        home, paired = (self.supplied, None) if self.supplied else (self.series, response)
        if self.stimulus is None:
            command, measured = choose_stimulus(home, self.clamp, paired, self.options, self.notes)
        else:
            command, measured = None, self.stimulus
        responses = self._convert(response) if response else []
        stimulus, stimuli = self._prefer_command(command, measured)
        self.stimulus, lead = stimulus, response or stimulus
        if lead is None:
            raise InputError(
                f"It has no {self.clamp} channel, which is the stimulus in {self.clamp} clamp. "
                f"Check --clamp, or choose one with --stimulus-channel: {home.list_channels()}."
            )
        traces = self._timed(responses or stimuli, stimuli)
        sweeps = self._sweeps(lead, traces, used=stimulus)
        if stimulus is None:
            return self._recording(sweeps, lead, "")
        if not self.supplied and stimulus.site and lead.site and stimulus.site != lead.site:
            sweeps = self._sweeps(lead, traces)
            sweeps = [self._driven(sweep, np.zeros(len(sweep)), None) for sweep in sweeps]
        else:
            rows = self._aligned(traces, stimuli, "stimulus")
            holdings = [trace.holding for trace in stimuli] * (len(sweeps) // len(stimuli))
            sweeps = list(map(self._driven, sweeps, rows, holdings))
        unit = self.options.unit(self.clamp) or stimulus.unit
        assert unit is not None
        check_current_scale(sweeps, self.clamp, stimulus, unit, self.options, self.notes)
        self.stimulus_is_measured = not stimulus.command
        return self._recording(sweeps, lead, f"{stimulus.origin} {stimulus.name!r}")

    def _prefer_command(
        self, command: Channel | None, measured: Channel | None
    ) -> tuple[Channel | None, list[RawSweep]]:
        """A command has no noise and no spike transients, so it wins if it is what the cell got."""
        if command is None or (measured is not None and not command.varies):
            return measured, self._convert(measured) if measured else []
        commands = self._convert(command)
        if measured is None:
            if not command.varies:
                self.notes.append(
                    f"The command never leaves {commands[0].values[0]:g} {self._base()}. If "
                    "another device stimulated the cell, give that with --stimulus or --steps."
                )
            return command, commands
        measurements = self._convert(measured)
        offsets = steady_offsets(commands, measurements, self.clamp)
        if offsets is None:
            self.notes.append(
                f"The command {command} differs from the measured {measured}, so the measured "
                "channel is used. --stimulus-channel overrides."
            )
            return measured, measurements
        if np.abs(offsets).max() >= _SMALLEST_OFFSET[self.clamp]:
            self.notes.append(
                f"{measured} shows a steady {np.median(offsets):.3g} {self._base()} that the "
                "command lacks, as when the amplifier holds the cell. It is added to the command."
            )
            commands = [
                replace(trace, values=trace.values + offset, holding=trace.values[0] + offset)
                for trace, offset in zip(commands, offsets, strict=True)
            ]
        return command, commands

    def _convert(self, channel: Channel) -> list[RawSweep]:
        unit = unit_of(channel, self.options, self.notes)
        self._bases.add(unit.base)
        traces = []
        for stored in channel.traces:
            scaled = replace(
                stored,
                values=np.multiply(stored.values, unit.factor, dtype=np.float64),
                holding=None if stored.holding is None else stored.holding * unit.factor,
            )
            hold = channel.quantity == self.clamp
            traces.append(sampling.evenly_sampled(scaled, self.options, self.notes, hold=hold))
        return sampling.split(traces, self.options.split) if self.options.split else traces

    def _timed(self, traces: list[RawSweep], stimuli: list[RawSweep]) -> list[RawSweep]:
        """Make sure that each trace has an interval: its own, the user's, or its stimulus's."""
        if traces[0].dt is None:
            if not stimuli or stimuli[0].dt is None:
                raise InputError(
                    "It has no time column or sampling rate. Set --dt to the sampling interval "
                    "in ms (0.1 for 10 kHz)."
                )
            return [replace(trace, dt=stimuli[0].dt, start=stimuli[0].start) for trace in traces]
        given, intervals = self.options.dt, [trace.dt for trace in traces + stimuli if trace.dt]
        if given and all(abs(dt / given - 1) > 0.01 for dt in intervals):
            raise InputError(
                f"It is sampled every {traces[0].dt:g} ms, but --dt says {given:g}. Leave --dt "
                "out, or set --time-unit if the time column is mislabelled."
            )
        return traces

    def _aligned(self, targets: list[RawSweep], traces: list[RawSweep], what: str) -> list[Samples]:
        if len(traces) not in (1, len(targets)):
            raise InputError(
                f"The {what} has {len(traces)} sweeps but the response has {len(targets)}. "
                "Give one for each sweep, or one for all."
            )
        is_shared = len(traces) < len(targets)
        if is_shared:
            self.notes.append(f"The one {what} is used for all {len(targets)} sweeps.")
        longest = max(len(target.values) for target in targets)
        partial = self.options.window is not None or (
            is_shared and longest == len(traces[0].values)
        )
        return [
            sampling.on_grid_of(target, trace, what, partial=partial)
            for target, trace in zip(targets, traces * (len(targets) // len(traces)), strict=True)
        ]

    def _sweeps(
        self, lead: Channel, traces: list[RawSweep], used: Channel | None = None
    ) -> list[Sweep]:
        """Sweeps of the leading channel, with the signals of further compartments."""
        others = {
            f"{channel.site}_{channel.quantity}": self._aligned(
                traces, self._convert(channel), channel.name
            )
            for channel in self.series.channels
            if channel.site
            and channel is not used
            and (channel.site != lead.site or channel.quantity == "calcium")
        }
        return [
            Sweep(
                float(trace.dt or 0),
                current=trace.values if lead.quantity == "current" else None,
                voltage=trace.values if lead.quantity == "voltage" else None,
                start=trace.start,
                mask=trace.mask,
                others={name: rows[index] for name, rows in others.items()},
            )
            for index, trace in enumerate(traces)
        ]

    def _driven(self, sweep: Sweep, stimulus: Samples, holding: float | None) -> Sweep:
        if self.clamp == "current":
            return replace(sweep, current=stimulus, holding=holding)
        return replace(sweep, voltage=stimulus, holding=holding)

    def _base(self) -> str:
        return "mV" if self.clamp == "voltage" else "uA/cm2" if "uA/cm2" in self._bases else "nA"

    def _recording(self, sweeps: list[Sweep], lead: Channel, stimulus_source: str) -> Recording:
        if {"nA", "uA/cm2"} <= self._bases:
            raise InputError("It mixes whole-cell and per-area currents. Give all in one unit.")
        return Recording(
            tuple(sweeps),
            clamp=self.clamp,
            current_unit="uA/cm2" if "uA/cm2" in self._bases else "nA",
            site=lead.site,
            stimulus_source=stimulus_source,
            junction_potential=self.series.junction_potential,
        )
