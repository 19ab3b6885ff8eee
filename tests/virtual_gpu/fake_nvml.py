"""The NVML calls that gillswarm makes. Cards are numbered in the opposite order to CUDA's."""

import time
from types import SimpleNamespace

import pynvml

WATTS = 100


def functions(machine):
    state = SimpleNamespace(users=0)

    def require(condition, error):
        if not condition:
            raise pynvml.NVMLError(error)

    def started():
        require(state.users, pynvml.NVML_ERROR_UNINITIALIZED)

    def nvmlInit():
        require(machine.driver, pynvml.NVML_ERROR_LIBRARY_NOT_FOUND)
        require(machine.status != 803, pynvml.NVML_ERROR_LIB_RM_VERSION_MISMATCH)
        state.users += 1

    def nvmlShutdown():
        started()
        state.users -= 1

    def nvmlDeviceGetCount():
        started()
        return len(machine.cards)

    def nvmlDeviceGetHandleByIndex(index):
        return machine.cards[::-1][index]

    def nvmlDeviceGetHandleByPciBusId(pciBusId):
        started()
        found = [card for card in machine.cards if card.bus_id == pciBusId]
        require(found, pynvml.NVML_ERROR_NOT_FOUND)
        return found[0]

    def nvmlDeviceGetPciInfo(handle):
        return SimpleNamespace(busId=handle.bus_id)

    def nvmlDeviceGetName(handle):
        return handle.name

    def nvmlSystemGetDriverVersion():
        return f"virtual-{machine.driver}"

    def nvmlDeviceGetMemoryInfo(handle, version=None):
        return SimpleNamespace(used=handle.used, total=handle.memory)

    def nvmlDeviceGetUtilizationRates(handle):
        return SimpleNamespace(gpu=50)

    def nvmlDeviceGetPowerUsage(handle):
        require(handle.reports_power, pynvml.NVML_ERROR_NOT_SUPPORTED)
        return 1000 * WATTS

    def nvmlDeviceGetTotalEnergyConsumption(handle):
        require(handle.reports_power and handle.reports_energy, pynvml.NVML_ERROR_NOT_SUPPORTED)
        return int(1000 * WATTS * time.perf_counter())

    return {name: value for name, value in locals().items() if name.startswith("nvml")}
