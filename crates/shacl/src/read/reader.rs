//! The reader of a shapes graph, which looks up the values of a node's properties, checks their
//! types, and numbers the shapes that they refer to.

use leafward_sparql::rewrite::number;
use leafward_sparql::syntax::nearest;
use oxrdf::vocab::{rdf, rdfs, xsd};
use oxrdf::{Literal, NamedNode, NamedNodeRef, Term};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Read;
use crate::model::{Parameter, ShapeId, variable};
use crate::term::{SH, is_true, local_name, sh};
use crate::turtle::{Document, Statement};

/// These limits bound paths and node expressions, which are read recursively and may share parts.
const NESTING_MAX: usize = 32;
const PARTS_MAX: usize = 200_000;

const PROPERTIES: &str = "alternativePath and annotationProperty annotationValue annotationVarName ask class \
    closed condition conforms construct datatype deactivated declare defaultValue description detail disjoint \
    entailment equals expression filterShape flags focusNode group hasValue ignoredProperties in intersection \
    inversePath labelTemplate languageIn lessThan lessThanOrEquals maxCount maxExclusive maxInclusive maxLength \
    message minCount minExclusive minInclusive minLength name namespace node nodeKind nodeValidator nodes not \
    object oneOrMorePath optional or order parameter path pattern predicate prefix prefixes property \
    propertyValidator qualifiedMaxCount qualifiedMinCount qualifiedValueShape qualifiedValueShapesDisjoint result \
    resultAnnotation resultMessage resultPath resultSeverity returnType rule select severity shapesGraph \
    shapesGraphWellFormed sourceConstraint sourceConstraintComponent sourceShape sparql subject \
    suggestedShapesGraph target targetClass targetNode targetObjectsOf targetSubjectsOf union uniqueLang update \
    validator value xone zeroOrMorePath zeroOrOnePath";

/// Returns the predicate's local name, if it is in SHACL's namespace.
pub fn name(statement: &Statement) -> Option<&str> {
    statement.predicate.as_str().strip_prefix(SH)
}

/// Typed access to a shapes graph, and the state that the readers of its parts share.
///
/// Call [`Reader::read_declarations`] before reading any part. Wherever a function takes `at`, that
/// is the statement at which it reports errors.
pub struct Reader<'a> {
    pub document: &'a Document<'a>,
    /// The shapes referred to so far, by id. A reference only assigns an id, and the shape is read
    /// later, so shapes may refer to each other in cycles.
    nodes: Vec<Term>,
    ids: FxHashMap<Term, ShapeId>,
    /// The parameters of each declared function.
    signatures: FxHashMap<NamedNode, Vec<Parameter>>,
    /// The declared constraint components, with their parameters.
    components: Vec<(NamedNode, Vec<Parameter>)>,
    part_count: usize,
}

impl<'a> Reader<'a> {
    pub fn new(document: &'a Document<'a>) -> Self {
        Reader {
            document,
            nodes: Vec::new(),
            ids: FxHashMap::default(),
            signatures: FxHashMap::default(),
            components: Vec::new(),
            part_count: 0,
        }
    }

    /// Checks the vocabulary, and records the parameters of the functions and the constraint
    /// components. Returns the functions, whose bodies are still to be read.
    pub fn read_declarations(&mut self) -> Read<Vec<(NamedNode, &'a Statement)>> {
        self.check_vocabulary()?;
        let functions = self.instances("SPARQLFunction");
        for (iri, _) in &functions {
            let parameters = self.parameters(&iri.clone().into())?;
            self.signatures.insert(iri.clone(), parameters);
        }
        for (iri, _) in self.instances("ConstraintComponent") {
            let parameters = self.parameters(&iri.clone().into())?;
            self.components.push((iri, parameters));
        }
        Ok(functions)
    }

    pub fn signatures(&self) -> &FxHashMap<NamedNode, Vec<Parameter>> {
        &self.signatures
    }

    pub fn components(&self) -> Vec<(NamedNode, Vec<Parameter>)> {
        self.components.clone()
    }

    /// Returns the node of the shape `id`, if that id has been assigned.
    pub fn node(&self, id: ShapeId) -> Option<Term> {
        self.nodes.get(id).cloned()
    }

    pub fn id(&mut self, node: &Term) -> ShapeId {
        *self.ids.entry(node.clone()).or_insert_with(|| {
            self.nodes.push(node.clone());
            self.nodes.len() - 1
        })
    }

    pub fn shape_at(&mut self, at: &Statement, node: &Term) -> Read<ShapeId> {
        if node.is_literal() {
            return self.expected(at, "a shape, not a literal");
        }
        Ok(self.id(node))
    }

    /// Checks that the text declares `function`, and that it takes at least `given` arguments.
    pub fn check_call(&self, function: &NamedNode, given: usize) -> Result<(), String> {
        match self.signatures.get(function).map(Vec::len) {
            Some(count) if given <= count => Ok(()),
            Some(count) => Err(format!(
                "{function} is given {given} arguments, and takes {count}"
            )),
            None => Err(format!(
                "unknown function {function}; declare it as a sh:SPARQLFunction in this text"
            )),
        }
    }

    /// Reads the node's parameters, sorted by `sh:order` and then by name.
    pub fn parameters(&self, node: &Term) -> Read<Vec<Parameter>> {
        let mut found = Vec::new();
        for at in self.all(node, "parameter") {
            let node = &at.object;
            let property = self.iri(self.required(at, node, "path")?)?;
            let parameter = Parameter {
                variable: variable(local_name(property.as_str())),
                is_optional: self.flag(node, "optional")?,
                property,
            };
            found.push((self.order(node)?, parameter));
        }
        found.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.variable.cmp(&b.1.variable)));
        Ok(found.into_iter().map(|(_, parameter)| parameter).collect())
    }

    /// Refuses unknown SHACL properties. A misspelt constraint would otherwise be ignored in
    /// silence.
    fn check_vocabulary(&self) -> Read<()> {
        let known: Vec<&str> = PROPERTIES.split(' ').collect();
        for at in &self.document.statements {
            let predicate = at.predicate.as_str();
            if predicate.starts_with("https://www.w3.org/ns/shacl#") {
                return self.fail(at, format!("this is not SHACL's namespace; write <{SH}>"));
            }
            if let Some(name) = name(at).filter(|name| !known.contains(name)) {
                let near = nearest(name, known.iter().copied());
                let advice = near.map(|near| format!("; did you mean sh:{near}?"));
                let advice = advice.unwrap_or_default();
                return self.fail(at, format!("sh:{name} is not in SHACL or SHACL-AF{advice}"));
            }
        }
        Ok(())
    }

    pub fn fail<T>(&self, at: &Statement, message: impl Into<String>) -> Read<T> {
        Err(self.document.error(at, message))
    }

    pub fn expected<T>(&self, at: &Statement, what: &str) -> Read<T> {
        self.fail(
            at,
            format!("sh:{} needs {what}", name(at).unwrap_or_default()),
        )
    }

    pub fn count_part(&mut self, at: &Statement, depth: usize) -> Read<()> {
        self.part_count += 1;
        if depth > NESTING_MAX {
            return self.fail(
                at,
                format!("this path or expression is nested more than {NESTING_MAX} deep; does it contain itself?"),
            );
        }
        if self.part_count > PARTS_MAX {
            return self.fail(at, format!("the shapes have more than {PARTS_MAX} parts"));
        }
        Ok(())
    }

    pub fn objects<'p>(
        &self,
        node: &Term,
        predicate: NamedNodeRef<'p>,
    ) -> impl Iterator<Item = &'a Term> + use<'a, 'p> {
        let statements = self
            .document
            .about(node)
            .filter(move |at| at.predicate == predicate);
        statements.map(|at| &at.object)
    }

    pub fn all(&self, node: &Term, property: &str) -> Vec<&'a Statement> {
        self.document
            .about(node)
            .filter(|at| name(at) == Some(property))
            .collect()
    }

    pub fn one(&self, node: &Term, property: &str) -> Read<Option<&'a Statement>> {
        match self.all(node, property)[..] {
            [] => Ok(None),
            [only] => Ok(Some(only)),
            [_, second, ..] => self.fail(second, format!("sh:{property} is given twice; keep one")),
        }
    }

    pub fn required(&self, at: &Statement, node: &Term, property: &str) -> Read<&'a Statement> {
        match self.one(node, property)? {
            Some(statement) => Ok(statement),
            None => self.expected(at, &format!("a node with sh:{property}")),
        }
    }

    pub fn iri(&self, at: &Statement) -> Read<NamedNode> {
        match &at.object {
            Term::NamedNode(iri) => Ok(iri.clone()),
            _ => self.expected(at, "an IRI"),
        }
    }

    pub fn literal<'s>(&self, at: &'s Statement) -> Read<&'s Literal> {
        match &at.object {
            Term::Literal(literal) => Ok(literal),
            _ => self.expected(at, "a literal"),
        }
    }

    pub fn count(&self, at: &Statement) -> Read<usize> {
        let literal = self
            .literal(at)
            .ok()
            .filter(|literal| number(literal).is_some());
        match literal.and_then(|literal| literal.value().parse::<u32>().ok()) {
            Some(count) => Ok(count as usize),
            None => self.expected(at, "a whole number; write it without quotes, as in 1"),
        }
    }

    pub fn flag(&self, node: &Term, property: &str) -> Read<bool> {
        let Some(at) = self.one(node, property)? else {
            return Ok(false);
        };
        match &at.object {
            Term::Literal(literal) if literal.datatype() == xsd::BOOLEAN => Ok(is_true(&at.object)),
            _ => self.expected(at, "true or false; write it without quotes"),
        }
    }

    pub fn order(&self, node: &Term) -> Read<f64> {
        let Some(at) = self.one(node, "order")? else {
            return Ok(0.0);
        };
        match self.literal(at).ok().and_then(number) {
            Some(order) => Ok(order),
            None => self.expected(at, "a number; write it without quotes"),
        }
    }

    /// Whether `node` is the head of a list that is not empty.
    pub fn starts_list(&self, node: &Term) -> bool {
        self.objects(node, rdf::FIRST).next().is_some()
    }

    pub fn list(&mut self, at: &Statement, head: &Term) -> Read<Vec<&'a Term>> {
        let (mut members, mut cell) = (Vec::new(), head);
        let mut seen = FxHashSet::default();
        while cell.as_ref() != rdf::NIL.into() {
            self.count_part(at, 0)?;
            match (
                self.objects(cell, rdf::FIRST).next(),
                self.objects(cell, rdf::REST).next(),
            ) {
                (Some(first), Some(rest)) if seen.insert(rest) => {
                    members.push(first);
                    cell = rest;
                }
                _ => return self.expected(at, "a list; write its members between ( and )"),
            }
        }
        Ok(members)
    }

    pub fn shapes_in_list(&mut self, at: &Statement) -> Read<Vec<ShapeId>> {
        let members = self.list(at, &at.object)?;
        members
            .into_iter()
            .map(|member| self.shape_at(at, member))
            .collect()
    }

    /// Returns the nodes of `start`, and all nodes reachable from them by `predicate`.
    pub fn reached(&self, mut start: Vec<&'a Term>, predicate: NamedNodeRef<'_>) -> Vec<&'a Term> {
        let mut seen: FxHashSet<&Term> = start.iter().copied().collect();
        let mut next = 0;
        while let Some(node) = start.get(next).copied() {
            start.extend(
                self.objects(node, predicate)
                    .filter(|other| seen.insert(other)),
            );
            next += 1;
        }
        start
    }

    pub fn is_a(&self, node: &Term, class: &Term) -> bool {
        let classes = self.reached(self.objects(node, rdf::TYPE).collect(), rdfs::SUB_CLASS_OF);
        let is_owl_class = |term: &&Term| matches!(term, Term::NamedNode(iri) if iri == "http://www.w3.org/2002/07/owl#Class");
        classes.contains(&class)
            || (class.as_ref() == rdfs::CLASS.into() && classes.iter().any(is_owl_class))
    }

    /// Returns the instances of a SHACL class that the text declares, each with its `rdf:type`
    /// statement.
    fn instances(&self, class: &str) -> Vec<(NamedNode, &'a Statement)> {
        let class = sh(class).into();
        let mut seen = FxHashSet::default();
        let mut found = Vec::new();
        for at in &self.document.statements {
            if let oxrdf::NamedOrBlankNode::NamedNode(iri) = &at.subject
                && at.predicate == rdf::TYPE
                && !iri.as_str().starts_with(SH)
                && seen.insert(iri)
                && self.is_a(&iri.clone().into(), &class)
            {
                found.push((iri.clone(), at));
            }
        }
        found
    }
}
