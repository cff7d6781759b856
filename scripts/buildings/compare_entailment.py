"""Compares `entailment: owl-rl` with the reasoner owlrl.

Usage: compare_entailment.py LEAFWARD ONTOLOGY MODEL

Leafward reads both files whole. owlrl is slow, so it gets the model and only those
axioms of the ontology that the manual says Leafward uses. The comparison covers every
triple about a thing of the model, and the hierarchies of named classes and properties.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import owlrl  # type: ignore
from rdflib import OWL, RDF, RDFS, Graph, URIRef  # type: ignore

Triple = tuple[str, ...]

HIERARCHIES = {str(RDFS.subClassOf), str(RDFS.subPropertyOf)}
AXIOM_PREDICATES = {
    RDFS.subClassOf,
    RDFS.subPropertyOf,
    RDFS.domain,
    RDFS.range,
    OWL.equivalentClass,
    OWL.equivalentProperty,
    OWL.inverseOf,
}
AXIOM_CLASSES = {OWL.SymmetricProperty, OWL.TransitiveProperty}
EVERY_TRIPLE = """CONSTRUCT { ?s ?p ?o }
    WHERE { ?s ?p ?o FILTER(isIRI(?s) && isIRI(?o)) }"""


def by_leafward(binary: str, files: list[Path]) -> set[Triple]:
    def manifest(kind: str, spec: object) -> str:
        header = {"apiVersion": "leafward.dev/v1alpha1", "kind": kind}
        return json.dumps({**header, "metadata": {"name": "all"}, "spec": spec})

    # A replay needs a reading to start its clock.
    sensor = {"name": "tick", "feature": "urn:clock", "property": "urn:tick"}
    topology = {
        "contextFrom": [{"file": str(file.resolve())} for file in files],
        "entailment": "owl-rl",
        "nodes": [{"name": "root", "sensors": [sensor]}],
    }
    rule = {"topology": "all", "construct": EVERY_TRIPLE, "strategy": "central"}
    with tempfile.TemporaryDirectory() as folder:
        manifests, readings = Path(folder, "all.yaml"), Path(folder, "tick.csv")
        manifests.write_text(
            manifest("Topology", topology) + "\n---\n" + manifest("Rule", rule)
        )
        readings.write_text("time,tick\n2026-01-01T00:00:00Z,1\n")
        command = [binary, "replay", "-f", str(manifests), str(readings), "-o", "json"]
        lines = subprocess.check_output(command, text=True).splitlines()
    return {tuple(json.loads(line)["values"][name] for name in "spo") for line in lines}


def by_owlrl(ontology: Graph, model: Graph) -> set[Triple]:
    graph = Graph()
    graph += model
    for s, p, o in ontology:
        if p in AXIOM_PREDICATES or (p == RDF.type and o in AXIOM_CLASSES):
            graph.add((s, p, o))
    owlrl.DeductiveClosure(owlrl.OWLRL_Semantics).expand(graph)
    return {
        tuple(str(term) for term in triple)
        for triple in graph
        if all(isinstance(term, URIRef) for term in triple)
    }


def is_compared(triple: Triple, things: set[str]) -> bool:
    """Leaves out what OWL says of everything, such as that it is the same as itself."""
    s, p, o = triple
    if o == str(OWL.Thing) or s == str(OWL.Nothing):
        return False
    if p in HIERARCHIES or p == str(OWL.sameAs):
        return s != o and (p in HIERARCHIES or s in things)
    return s in things


def main(binary: str, ontology_file: str, model_file: str) -> int:
    ours = by_leafward(binary, [Path(ontology_file), Path(model_file)])
    ontology, model = Graph().parse(ontology_file), Graph().parse(model_file)
    things = {str(node) for node in model.all_nodes()}
    things -= {str(node) for node in ontology.all_nodes()}
    stated = {tuple(str(term) for term in one) for one in [*ontology, *model]}
    ours, theirs = (
        {triple for triple in triples if is_compared(triple, things)}
        for triples in (ours, by_owlrl(ontology, model))
    )
    for name, extra in [("Leafward", ours - theirs), ("owlrl", theirs - ours)]:
        for triple in sorted(extra)[:20]:
            print(f"only {name}:", *triple)
    agreed, differences = ours & theirs, ours ^ theirs
    entailed = agreed - stated
    print(f"{len(agreed)} triples agree, of which {len(entailed)} are entailed.")
    print(f"{len(differences)} triples differ.")
    return 0 if entailed and not differences else 1


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    sys.exit(main(*sys.argv[1:]))
