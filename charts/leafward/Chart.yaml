apiVersion: v2
name: leafward
description: Rules about your sensors, run on the lowest gateway that sees their inputs
type: application
version: 0.1.0
appVersion: 0.1.0
keywords: [edge, iot, sparql, rules]
