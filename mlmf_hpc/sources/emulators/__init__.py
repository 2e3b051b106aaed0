"""Emulators of a campaign's stored runs."""

from mlmf_hpc.sources.emulators.common import CampaignEmulator
from mlmf_hpc.sources.emulators.of_floods import EmulatorOfFloods
from mlmf_hpc.sources.emulators.of_margins import EmulatorOfMargins
from mlmf_hpc.sources.emulators.of_values import EmulatorOfValues
from mlmf_hpc.store.stages import EmulatorKind

EMULATORS: dict[EmulatorKind, type[CampaignEmulator]] = {
    EmulatorKind.VALUES: EmulatorOfValues,
    EmulatorKind.MARGINS: EmulatorOfMargins,
    EmulatorKind.FLOODS: EmulatorOfFloods,
}
