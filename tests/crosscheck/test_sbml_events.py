"""A generated SBML file with events gives libRoadRunner's result under `mak`.

SBML leaves the order of events of equal priority to chance, so each event has a priority of its own. The thresholds
of different events differ too, since an exact tie between two integrated counts is decided by round-off.
"""

import tempfile
from pathlib import Path
from typing import NamedTuple

import libsbml
import numpy as np
import roadrunner
from hypothesis import assume, note
from hypothesis import strategies as st

import rdsbr

END, SAMPLES = 4.0, 9
SPECIES = {"A": 20.0, "B": 3.0, "N": 0.0, "supply": 1.0}  # the last is a boundary species
PARAMETERS = {"k": 0.5, "flag": 0.0, "due": 0.73}
REACTIONS = [("", "A", "4 * supply"), ("A", "B", "cell * k * A"), ("B", "", "cell * 0.3 * B")]
# None is an output time, and several events may share one.
TIMES = [0.6, 1.3, 2.2]


class Event(NamedTuple):
    trigger: str
    priority: str
    assignments: dict
    initial_value: bool
    persistent: bool
    values_from_trigger_time: bool


@st.composite
def triggers(draw, number):
    time = draw(st.sampled_from(TIMES))
    level = draw(st.sampled_from([5.3, 11.1, 16.7, 23.9])) + 0.137 * number
    timed = [
        f"time >= {time}",
        "time >= due",
        f"time >= {time} && time < {time + 0.45}",
        f"sin(4 * time) > {level / 30}",
    ]
    by_parameter = ["flag > 0", "flag < 1", "flag == 1", "k > 1"]
    by_count = [f"A > {level}", f"A < {level}", f"B > {level}", f"A - B < {level - 8}", f"N > {0.5 + number % 2}"]
    parts = st.one_of(*map(st.sampled_from, (timed, timed, by_parameter, by_count)))
    first, *others = draw(st.lists(parts, min_size=1, max_size=2, unique=True))
    return f"({first}) {draw(st.sampled_from(['&&', '&&', '||']))} ({others[0]})" if others else first


VALUES = {
    "A": ["0", "30", "A + 5", "A / 2", "B + 1", "10 * k"],
    "B": ["0", "B + 2", "A", "7 * flag + time"],
    "N": ["N + 1", "2 * N + 1", "flag"],
    "k": ["0.1", "2", "1.9 * k", "0.2 + A / 40"],
    "flag": ["0", "1", "flag + 1"],
    "due": ["due + 0.71", "time + 0.83"],
    "supply": ["0", "supply + 1"],
}


@st.composite
def event_lists(draw):
    ranks = draw(st.permutations(range(draw(st.integers(1, 5)))))
    events = []
    for number, rank in enumerate(ranks):
        targets = draw(st.lists(st.sampled_from(sorted(VALUES)), min_size=1, max_size=3, unique=True))
        events.append(
            Event(
                trigger=draw(triggers(number)),
                priority=draw(st.sampled_from([f"{rank / 8}", f"{rank / 8}", f"{rank / 8} - flag"])),
                assignments={name: draw(st.sampled_from(VALUES[name])) for name in targets},
                initial_value=draw(st.booleans()),
                persistent=draw(st.booleans()),
                values_from_trigger_time=draw(st.booleans()),
            )
        )
    return events


def add_network(model, size):
    cell = model.createCompartment()
    cell.initDefaults(), cell.setId("cell"), cell.setSize(size), cell.unsetUnits()
    for name, concentration in SPECIES.items():
        species = model.createSpecies()
        species.initDefaults(), species.setId(name), species.setCompartment("cell")
        species.setInitialConcentration(concentration), species.setBoundaryCondition(name == "supply")
        species.setSubstanceUnits("item")
    for name, value in PARAMETERS.items():
        parameter = model.createParameter()
        parameter.setId(name), parameter.setValue(value), parameter.setConstant(False)
    for number, (taken, made, law) in enumerate(REACTIONS):
        reaction = model.createReaction()
        reaction.setId(f"r{number}"), reaction.setReversible(False)
        for name, create in ((taken, reaction.createReactant), (made, reaction.createProduct)):
            if name:
                reference = create()
                reference.setSpecies(name), reference.setStoichiometry(1), reference.setConstant(True)
        if "supply" in law:
            reaction.createModifier().setSpecies("supply")
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(law))


def sbml_text(events, size):
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    add_network(model, size)
    for number, event in enumerate(events):
        written = model.createEvent()
        written.setId(f"e{number}"), written.setUseValuesFromTriggerTime(event.values_from_trigger_time)
        written.createPriority().setMath(libsbml.parseL3Formula(event.priority))
        trigger = written.createTrigger()
        trigger.setInitialValue(event.initial_value), trigger.setPersistent(event.persistent)
        trigger.setMath(libsbml.parseL3Formula(event.trigger))
        for name, formula in event.assignments.items():
            assignment = written.createEventAssignment()
            assignment.setVariable(name), assignment.setMath(libsbml.parseL3Formula(formula))
    return libsbml.writeSBMLToString(document)


def roadrunner_amounts(text):
    runner = roadrunner.RoadRunner(text)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-11
    runner.integrator.maximum_time_step = 1e-3  # it checks the triggers only at the ends of its steps
    return np.array(runner.simulate(0, END, SAMPLES, list(SPECIES)))


def agrees_with_roadrunner(events, size):
    note("\n".join(map(str, events)))
    text = sbml_text(events, size)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.xml"
        path.write_text(text)
        try:
            result = rdsbr.simulate(rdsbr.load(path), method="mak", t_end=END, samples=SAMPLES, tol=1e-8, max_steps=200)
        except (rdsbr.InputError, rdsbr.RunError) as error:
            # libRoadRunner would not return from a model whose events never come to rest.
            assume(not any(reason in str(error) for reason in ("without end", "steps to reach", "fire over")))
            raise
    amounts = result.mean_count.sel(species=list(SPECIES)).values
    np.testing.assert_allclose(amounts, roadrunner_amounts(text), rtol=1e-4, atol=1e-4)


def test_events_agree_with_roadrunner(explore):
    explore(agrees_with_roadrunner, 30, events=event_lists(), size=st.sampled_from([1.0, 2.0]))
