# For each variant in a trace.jsonl of the paper's trees, the traced readings that reached the root.
#   jq -nc -f readings-to-root.jq trace.jsonl
def attribute(name): first(.attributes[]? | select(.key == "leafward." + name).value[]) // null;

reduce (
  inputs.resourceSpans[]
  | (.resource | attribute("variant")) as $variant
  | .scopeSpans[].spans[]
  | select(.name == "transfer" and attribute("to") == "datacenter")
  | [$variant, (attribute("reading_count") // 0 | tonumber)]
) as [$variant, $count] ({}; .[$variant] += $count)
