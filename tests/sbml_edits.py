"""Edits for the fixture `sbml`."""

import libsbml


def assignment(name, formula, create="createAssignmentRule"):
    def edit(model):
        if not model.getElementBySId(name):
            parameter = model.createParameter()
            parameter.setId(name), parameter.setConstant(False)
        rule = getattr(model, create)()
        (rule.setSymbol if "Initial" in create else rule.setVariable)(name)
        rule.setMath(libsbml.parseL3Formula(formula))

    return edit


def event(trigger, delay=None, **values):
    def edit(model):
        one = model.createEvent()
        one.setId(f"e{model.getNumEvents()}"), one.setUseValuesFromTriggerTime(True)
        part = one.createTrigger()
        part.setMath(libsbml.parseL3Formula(trigger)), part.setInitialValue(True), part.setPersistent(True)
        if delay:
            one.createDelay().setMath(libsbml.parseL3Formula(delay))
        for name, formula in values.items():
            model.getElementBySId(name).setConstant(False)
            change = one.createEventAssignment()
            change.setVariable(name), change.setMath(libsbml.parseL3Formula(formula))

    return edit


def renamed(old, new):
    def edit(model):
        model.getElementBySId(old).setId(new)
        for element in model.getListOfAllElements():
            element.renameSIdRefs(old, new)

    return edit


def together(*edits):
    return lambda model: [edit(model) for edit in edits]
