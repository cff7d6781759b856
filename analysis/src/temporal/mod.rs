//! Temporal logic and SPARQL over an RDF graph.
