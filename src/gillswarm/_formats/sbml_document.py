"""From XML text to a libSBML document that holds nothing we would have to ignore."""

import re
from typing import Any
from xml.parsers import expat

import libsbml

from gillswarm._errors import ModelError
from gillswarm._model.expression import MAX_DEPTH

_MAX_NESTING = 2 * MAX_DEPTH + 50
_MAX_OPERANDS = 10_000

# Faults in parts of a file that have no bearing on its dynamics.
_HARMLESS = {
    libsbml.InvalidMetaidSyntax,
    libsbml.InvalidSBOTermSyntax,
    libsbml.MissingAnnotationNamespace,
    libsbml.DuplicateAnnotationNamespaces,
    libsbml.SBMLNamespaceInAnnotation,
    libsbml.MultipleAnnotations,
    libsbml.NotesNotInXHTMLNamespace,
    libsbml.NotesContainsXMLDecl,
    libsbml.NotesContainsDOCTYPE,
    libsbml.InvalidNotesContent,
    libsbml.OnlyOneNotesElementAllowed,
    libsbml.EmptyListElement,
    libsbml.EmptyListInReaction,
    libsbml.EmptyListInKineticLaw,
}


def unsupported(feature: str, where: str, remedy: str) -> ModelError:
    return ModelError(f"{feature} are not supported ({where}). {remedy}")


def open_document(text: str, converted: bool) -> Any:
    """`converted` text was written by a library, so its line numbers mean nothing to the user."""
    # The text is decoded already. Blank lines move behind the declaration, to keep line numbers.
    body = re.sub(r"^(\s*)(?:<\?xml\s[^>]*\?>)?", r"\1", text, count=1)
    text = '<?xml version="1.0" encoding="UTF-8"?>' + body
    packages = _screen(text)
    document = libsbml.readSBMLFromString(text)
    if document.getLevel() == 1:
        raise ModelError("SBML level 1 is not supported. Convert the file to level 2 or 3.")
    for package in sorted(packages - {"comp"}):
        raise unsupported(
            "Required SBML packages", f"the file needs {package!r}", "Export it as core SBML."
        )
    _raise_first_error(document, converted)
    if document.getModel() is None:
        raise ModelError("The SBML file holds no model.")
    if "comp" in packages or document.getModel().getPlugin("comp"):
        _flatten(document)
    return document


def _screen(text: str) -> set[str]:
    """Check the XML before libSBML sees it, and return the packages that it requires."""
    parser = expat.ParserCreate(namespace_separator=" ")
    children: list[int] = []
    packages: set[str] = set()

    def refuse(cause: str) -> None:
        raise ModelError(f"Line {parser.CurrentLineNumber}: {cause}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(" ")[2]
        if not children:
            if name != "sbml":
                refuse(f"this XML file holds <{name}>, not <sbml>. Export the model as SBML.")
            for key, value in attributes.items():
                if key.endswith(" required") and value.strip() in ("true", "1"):
                    packages.add((re.findall(r"/(\w+)/version\d+ ", key) or [key])[-1])
        if name == "externalModelDefinition":
            refuse(
                "the 'comp' package's external model definitions are not supported, because "
                "reading a model opens no other file. Flatten the model first."
            )
        if len(children) > _MAX_NESTING:
            refuse(f"an expression is nested more than {MAX_DEPTH} deep, which is the limit.")
        if children:
            children[-1] += 1
        children.append(0)

    def end(tag: str) -> None:
        if children.pop() > _MAX_OPERANDS and tag.endswith("apply"):
            refuse(f"an operator has more than {_MAX_OPERANDS:,} operands, which is the limit.")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.StartDoctypeDeclHandler = lambda *_: refuse(
        "SBML has no DOCTYPE, and its entities could name other files. Remove it."
    )
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ModelError(
            f"Line {error.lineno}: the XML is broken ({expat.ErrorString(error.code)}). "
            "Mend it, or export the model again."
        ) from None
    return packages


def _raise_first_error(document: Any, converted: bool) -> None:
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        if (error.isError() or error.isFatal()) and error.getErrorId() not in _HARMLESS:
            detail = " ".join(error.getMessage().rpartition("Reference:")[2].split())
            detail = re.sub(r"^L\dV\d.*?Section [\d.]+ ?", "", detail)
            line = "" if converted else f"Line {error.getLine()}: "
            raise ModelError(f"{line}invalid SBML. {error.getShortMessage()}. {detail}".strip())


def _flatten(document: Any) -> None:
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    _check_submodels(document)
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        raise ModelError(
            "The submodels of the required package 'comp' cannot be flattened. "
            "Export the model as core SBML."
        )


def _check_submodels(document: Any, most: int = 10_000) -> None:
    """Submodels may contain each other, in a circle or with exponential growth."""
    stack, seen = [document.getModel()], 0
    while stack:
        model = stack.pop()
        plugin = model and model.getPlugin("comp")
        for submodel in plugin.getListOfSubmodels() if plugin else ():
            stack.append(document.getPlugin("comp").getModelDefinition(submodel.getModelRef()))
            seen += 1
            if seen > most:
                raise ModelError(
                    f"The 'comp' package's submodels expand to more than {most:,}, "
                    "which is the limit."
                )
