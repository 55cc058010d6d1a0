export const STYLE = `
:root { --ink: #171c26; --quiet: #5d6779; --line: #e2e6ed; --page: #f5f6f9; --blue: #2f62d9; --red: #c9332b }
* { box-sizing: border-box; margin: 0; min-width: 0 }
body { background: var(--page); color: var(--ink); font: 14px/1.5 Inter, system-ui, sans-serif; overflow-wrap: anywhere }
main { max-width: 1200px; margin: auto; padding: 32px 28px 64px }
h1 { font-size: 28px; line-height: 1.25; letter-spacing: -.02em }
h2 { font-size: 18px; margin: 28px 0 10px; letter-spacing: -.01em }
h3 { font-size: 14px; font-weight: 600 }
b { font-weight: 600 }
small, .quiet { color: var(--quiet); font-size: 13px }
code, pre { font: 12px/1.5 ui-monospace, Menlo, Consolas, monospace }
pre { background: var(--page); border-radius: 6px; margin: 6px 0; padding: 6px 8px; white-space: pre-wrap }
summary { color: var(--blue); cursor: pointer; font-size: 13px; padding: 4px 0 }
select { background: #fff; border: 1px solid var(--line); border-radius: 6px; color: inherit; font: inherit; max-width: 100% }

header { margin-bottom: 18px }
.brand { color: var(--blue); font-size: 13px; font-weight: 600 }
.facts { color: var(--quiet); display: flex; flex-wrap: wrap; font-size: 13px; gap: 0 20px; margin-top: 6px }
.facts b { color: var(--ink); font-weight: 500 }
.good { background: #dff3e6; color: #17633a }
.warn { background: #fdf1d7; color: #77500a }
.bad { background: #fde8e6; color: #9f231c }
.pill { border-radius: 99px; font-size: 12px; font-weight: 600; letter-spacing: 0; padding: 2px 9px; white-space: nowrap }
h1 .pill { vertical-align: middle }
aside { background: #e7edfb; border-radius: 10px; display: flex; gap: 14px; margin-bottom: 12px; padding: 11px 18px }
aside > b { flex: none }

.card { background: #fff; border: 1px solid var(--line); border-radius: 10px; padding: 16px 18px }
.cards { display: grid; gap: 12px; grid-template-columns: repeat(auto-fit, minmax(min(100%, 400px), 1fr)) }
.cards.narrow { grid-template-columns: repeat(auto-fit, minmax(min(100%, 320px), 1fr)) }
.quiet + .cards, .cards + .cards, details.card { margin-top: 12px }
details.card { padding-block: 8px }
.chart { height: 190px; margin-top: 12px; position: relative }

.tiles { display: grid; gap: 14px; grid-template-columns: repeat(auto-fit, minmax(140px, 1fr)) }
.tiles h3 { color: var(--quiet); font-size: 13px; font-weight: 500 }
.tiles strong { font-size: clamp(18px, 5vw, 26px); font-weight: 600; letter-spacing: -.02em; line-height: 1.25 }
.stack { border-radius: 4px; display: flex; gap: 2px; height: 8px; margin: 16px 0 8px; overflow: hidden }
.stack i { min-width: 3px }
.key { color: var(--quiet); font-size: 13px; margin-right: 16px; white-space: nowrap }
.key i { background: #d5e0f7; border-radius: 2px; display: inline-block; height: 9px; margin-right: 6px; width: 9px }
.measure { align-items: center; display: flex; flex-wrap: wrap; gap: 0 14px }
i.ok { background: #2c9c5f !important }
i.error { background: var(--red) !important }
i.skipped { background: #aab2c0 !important }
i.pending { background: #e9b13c !important }

.shares { font-variant-numeric: tabular-nums; list-style: none; margin-top: 10px; padding: 0 }
.shares li { align-items: center; display: grid; gap: 10px; grid-template-columns: 4fr 5fr 3.6em 15%; padding: 3px 0 }
.shares b, .shares small { text-align: right; white-space: nowrap }
.bar { background: #eef1f6; border-radius: 3px; height: 10px; overflow: hidden }
.bar i { background: var(--blue); display: block; height: 100% }
.shares.few li { align-items: baseline; gap: 2px 10px; grid-template: "name count share" "bar bar bar" / 1fr auto auto; padding: 8px 0 }
.few b { font-size: 20px; grid-area: share; min-width: 3.2em }
.few small { grid-area: count }
.few .bar { grid-area: bar; height: 14px }
#errors .bar i { background: var(--red) }

table { border-collapse: collapse; margin: 6px 0; table-layout: fixed; width: 100% }
th { color: var(--quiet); font-size: 12px; font-weight: 500; padding: 6px 0; text-align: left }
th:first-child { width: 13% }
td { border-top: 1px solid var(--line); padding: 10px 18px 10px 0; vertical-align: top }
td > small { display: block; font-size: 12px }
dl { display: grid; gap: 0 12px; grid-template-columns: fit-content(35%) 1fr }
dt { color: var(--quiet) }
.text { max-height: 15em; overflow: auto; white-space: pre-wrap }

@media (max-width: 640px) {
  main { padding: 20px 12px 40px }
  .card, aside { padding-inline: 14px }
  aside { display: block }
  .shares li { grid-template-columns: 1fr 22% 3.6em }
  .shares small, thead { display: none }
  table, tbody, tr, td { display: block }
  tr { border-top: 1px solid var(--line); padding: 10px 0 }
  td { border: 0; padding: 2px 0 }
  td:first-child b::before { content: "Row " }
  td:first-child small { display: inline }
  td:last-child { border-left: 2px solid #d5e0f7; margin-top: 4px; padding-left: 10px }
}
@media print { body { background: none } .card { break-inside: avoid } }
`;
