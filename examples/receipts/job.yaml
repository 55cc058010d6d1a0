# node examples/receipts/make-receipts.js out/receipts
# rowcall run out/receipts --job examples/receipts/job.yaml --out out/receipt-fields
name: receipts
model: openai/gpt-4.1-mini
input: { format: files }
system: You keep the books. Copy what a receipt says, and never guess.
prompt: "Read this receipt. {{path | file}}"
maxTokens: 300
budget: 1
schema:
  type: object
  properties:
    shop: { type: string }
    date: { type: string, description: YYYY-MM-DD }
    items:
      type: array
      items:
        type: object
        properties: { name: { type: string }, price: { type: number } }
        required: [name, price]
    total: { type: number }
  required: [shop, date, items, total]
