"""One flight of a 127 mm sounding rocket in RocketPy, from the rail to its landing under a parachute."""

import numpy as np
from rocketpy import Environment, Flight, GenericMotor, Rocket

RADIUS, BURN = 0.0635, 3.0
HEIGHTS = np.array([0, 10, 50, 200, 1000, 10_000])
SHEAR = np.array([0.7, 1.0, 1.26, 1.53, 1.93, 1.93])
"""The wind at each height, over that at 10 m: a power law of one seventh, up to 1 km."""


def fly(mass, thrust, drag, parachute, inclination, heading, wind_east, wind_north):
    # Given winds alone, RocketPy takes the standard atmosphere's pressure and temperature.
    air = Environment()
    winds = [np.column_stack([HEIGHTS, speed * SHEAR]) for speed in (wind_east, wind_north)]
    air.set_atmospheric_model("custom_atmosphere", wind_u=winds[0], wind_v=winds[1])

    curve = np.array([[0, 0], [0.05, thrust], [BURN - 0.3, thrust], [BURN, 0]])
    motor = GenericMotor(
        curve, BURN, 0.035, 0.5, 0.35, propellant_initial_mass=2.0, nozzle_radius=0.025, dry_mass=1.5
    )
    rocket = Rocket(RADIUS, mass, (6.0, 6.0, 0.035), drag, drag, center_of_mass_without_motor=1.3)
    rocket.add_motor(motor, 0.0)
    rocket.add_nose(0.5, "ogive", 2.4)
    rocket.add_trapezoidal_fins(4, root_chord=0.2, tip_chord=0.08, span=0.13, position=0.25)
    rocket.add_parachute("main", parachute, "apogee", sampling_rate=50, lag=1.0)

    flight = Flight(rocket, air, 5.0, inclination, heading, max_time=900)
    if flight.z(flight.t_final) > 1:
        raise RuntimeError("The rocket had not landed.")
    return {"east": flight.x_impact, "north": flight.y_impact, "apogee": flight.apogee}
