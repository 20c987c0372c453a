from qpat_fem.instruments.sensors import SoundSensor


def without_clutter(sensor: SoundSensor) -> SoundSensor:
    return sensor
