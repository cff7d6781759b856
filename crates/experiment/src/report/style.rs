//! The report's look. The three parts' colours stay apart for colour-blind readers.

pub const STYLE: &str = "
:root { color-scheme: light dark; --page: #f5f6f4; --card: #fff; --ink: #1c2420; --faint: #5d6862; --line: #dfe4e0; --branch: #aab4ae;
  --leaf: #25704b; --leaf-soft: #e2f2e8; --mark: #4a9470; --bad: #b3261e; --bad-soft: #fcebe9; --warn-soft: #fdf4dc;
  --transfer: #3274b8; --reasoning: #e08a1e; --idle: #a9b2b8 }
@media (prefers-color-scheme: dark) { :root { --page: #121614; --card: #1b211e; --ink: #e5ebe7; --faint: #9eaaa3; --line: #313a35; --branch: #56625b;
  --leaf: #7fd0a4; --leaf-soft: #1f3a2c; --mark: #5cb087; --bad: #f2938c; --bad-soft: #43211f; --warn-soft: #3b3218;
  --transfer: #5b9bdc; --reasoning: #f0a545; --idle: #727d84 } }
* { box-sizing: border-box }
body { margin: 0; background: var(--page); color: var(--ink); font: 15px/1.45 system-ui, sans-serif; font-variant-numeric: tabular-nums }
main { max-width: 1040px; margin: auto; padding: 28px 20px 40px }
header, .lead, dd, .notice, summary { overflow-wrap: anywhere }
h1 { margin: 0 0 6px; font-size: 28px; line-height: 1.25 }
h2 { margin: 0 0 2px; font-size: 18px }
h3 { margin: 14px 0 0; font-size: 14px }
section { margin-top: 16px; padding: 18px 22px; background: var(--card); border: 1px solid var(--line); border-radius: 10px }
code { font-size: 12px }
.kind { margin: 0; color: var(--leaf); font-size: 12px; font-weight: 700; letter-spacing: .08em; text-transform: uppercase }
.lead { margin: 0 0 14px; color: var(--faint); font-size: 14px }
.lead b { color: var(--ink) }
.faint, small { color: var(--faint) }
.verdict { padding: 3px 11px; border-radius: 20px; font-size: 13px; vertical-align: middle; white-space: nowrap }
.passed { background: var(--leaf-soft); color: var(--leaf) }
.failed { background: var(--bad-soft); color: var(--bad) }
.warned { background: var(--warn-soft) }
.notice { margin: 8px 0 0; padding: 9px 14px 9px 30px; border-radius: 8px; font-size: 14px }
details { margin-top: 8px }
summary { color: var(--leaf); cursor: pointer; font-size: 14px }
details[open] > summary { margin-bottom: 8px }
dl { display: grid; grid-template-columns: max-content minmax(0, 1fr); gap: 5px 18px; margin: 10px 0 0; font-size: 14px }
dt { color: var(--faint) }
dd { margin: 0 }
.meanings { gap: 1px 12px; color: var(--faint); font-size: 13px }
.meanings dt { font-weight: 700 }
.meanings:empty, .narrow { display: none }

.scroll { overflow-x: auto }
table { width: 100%; border-collapse: collapse; font-size: 14px }
th, td { padding: 6px 0 6px 14px; border-bottom: 1px solid var(--line); text-align: right; white-space: nowrap }
tr:last-child > * { border-bottom: 0 }
th[scope=col] { color: var(--faint); font-size: 13px; font-weight: 500 }
th:first-child { position: sticky; left: 0; padding: 6px 8px 6px 0; background: var(--card); text-align: left }
td .bar { width: 140px; height: 10px; margin-left: auto }

.row { display: grid; grid-template-columns: 64px minmax(0, 1fr); align-items: center; margin-top: 6px; font-size: 14px }
svg { display: block; width: 100%; overflow: visible }
svg text { fill: var(--faint); font-size: 11px }
svg .figure { fill: var(--ink); stroke: var(--card); stroke-width: 4; paint-order: stroke; font-size: 12px; font-weight: 700 }
.plot { border-bottom: 1px solid var(--branch) }
.grid { stroke: var(--line) }
.bin { fill: var(--mark) }
.median { stroke: var(--ink); stroke-width: 1.5 }
.tail { stroke: var(--ink); stroke-dasharray: 3 3 }
.dots { fill: none; stroke: var(--mark); stroke-width: 3.5; stroke-linecap: round; vector-effect: non-scaling-stroke }
.course .row > div { padding-left: 50px }
.course .plot { margin-top: 12px }
.outage { fill: var(--bad); opacity: .1 }
.fault { stroke: var(--bad) }
.number { display: inline-block; min-width: 18px; border-radius: 9px; background: var(--bad); color: var(--card); font-size: 11px; font-weight: 700; line-height: 18px; text-align: center }
.numbers { position: relative; height: 18px; margin-bottom: -14px }
.numbers .number { position: absolute; margin-left: -9px }
.faults { display: flex; flex-wrap: wrap; gap: 4px 20px; margin: 8px 0 0; padding: 0; list-style: none; font-size: 14px; overflow-wrap: anywhere }

.transfer { background: var(--transfer) }
.reasoning { background: var(--reasoning) }
.idle { background: var(--idle) }
.bar { display: flex; height: 20px }
.bar i { min-width: 1px }
#breakdown .row { align-items: start }
.figures { display: flex; flex-wrap: wrap; gap: 0 14px; margin: 3px 0 6px; color: var(--faint); font-size: 13px }
.figures b { color: var(--ink) }
.key { display: inline-block; width: 9px; height: 9px; margin-right: 5px; border-radius: 2px }
.leg { display: grid; grid-template-columns: 240px minmax(0, 1fr) 76px; gap: 0 10px; align-items: center; padding: 2px 0; font-size: 13px; overflow-wrap: anywhere }
.leg > :last-child { text-align: right }
.track { position: relative; height: 14px; background: var(--page) }
.track i { position: absolute; min-width: 2px; height: 100% }

.tree, .tree ul { margin: 0; padding: 0; list-style: none }
.tree li { position: relative; display: flex; align-items: center }
.tree ul { position: relative; padding-left: 14px }
.tree ul > li { padding: 3px 0 3px 14px }
.tree ul::before, .tree ul > li::before { content: ''; position: absolute; top: 50%; left: 0; width: 14px; border-top: 1.5px solid var(--branch) }
.tree ul > li::after { content: ''; position: absolute; top: 0; bottom: 0; left: 0; border-left: 1.5px solid var(--branch) }
.tree ul > li:first-child::after { top: 50% }
.tree ul > li:last-child::after { bottom: 50% }
.node { flex: none; max-width: 250px; padding: 4px 10px; border: 1px solid var(--branch); border-radius: 7px; font-size: 13px; overflow-wrap: anywhere }
.node small { display: inline-block; margin-left: 3px; font-size: 12px }
.busy { border-color: var(--leaf) }
.leaves { display: flex; flex-wrap: wrap; gap: 5px; align-items: start; min-width: 200px; padding: 6px; border: 1.5px dashed var(--branch); border-radius: 9px }
.chips { display: flex; flex-wrap: wrap; gap: 3px }
.chips:not(:empty) { margin: 2px 0 3px }
.chips span { padding: 0 6px; border-radius: 4px; font-size: 12px }
.rule { background: var(--leaf-soft); color: var(--leaf) }
.application { background: var(--ink); color: var(--card) }

@media (max-width: 720px) {
  main { padding: 18px 10px 24px }
  section { padding: 14px 12px }
  h1 { font-size: 23px }
  .wide { display: none }
  .narrow { display: block }
  .narrow table, #settling table { font-size: 12px }
  #settling th:first-child { padding-left: 0; white-space: normal; overflow-wrap: anywhere }
  .narrow th, .narrow td, #settling th, #settling td { padding: 4px 0 4px 5px }
  .narrow th:first-child { padding-left: 0; font-weight: 400 }
  .row { grid-template-columns: 52px minmax(0, 1fr) }
  .course .row { grid-template-columns: minmax(0, 1fr) }
  .course .plot { margin-top: 6px }
  .numbers { margin-bottom: -26px }
  .leg { grid-template-columns: minmax(0, 1fr) auto }
  .track { grid-area: 2 / 1 / 3 / 3; height: 8px }
  .tree li { display: block }
  .tree ul { padding-left: 12px }
  .tree ul::before { content: none }
  .tree ul > li { padding: 5px 0 0 12px }
  .tree ul > li::before { top: 19px; width: 12px }
  .tree ul > li:first-child::after { top: 0 }
  .tree ul > li:last-child::after { bottom: auto; height: 20px }
  .node { width: fit-content; min-width: 90px; max-width: 100% }
}
";
