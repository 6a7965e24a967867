// `npm run lint` runs this from the repository's root, since ESLint looks at nothing above its base.

import js from "@eslint/js";
import globals from "globals";

const FLOAT = "Amounts never pass through a float; use lib/decimal.js.";
const MARKUP = "Text stays text; use lib/dom.js.";
// A folder of the page imports only from those before it.
const LAYERS = ["lib", "market", "account", "orders"];

export default [
  js.configs.recommended,
  {
    languageOptions: { globals: globals.browser },
    linterOptions: { reportUnusedDisableDirectives: "error" },
    rules: {
      eqeqeq: "error",
      "no-console": "error",
      "no-eval": "error",
      "no-shadow": "error",
      "no-var": "error",
      "prefer-const": "error",
      "no-restricted-syntax": [
        "error",
        {
          selector: "Identifier[name=/^(Number|parseFloat|parseInt|toFixed|valueAsNumber)$/]",
          message: FLOAT,
        },
        { selector: "UnaryExpression[operator='+']", message: FLOAT },
        {
          selector: "Identifier[name=/^(innerHTML|outerHTML|insertAdjacentHTML)$/]",
          message: MARKUP,
        },
      ],
    },
  },
  ...LAYERS.map((layer, at) => {
    const allowed = LAYERS.slice(0, at).map((lower) => `${lower}/`);
    const regex = at ? `^\\.\\./(?!${allowed.join("|")})` : "^\\.\\./";
    const message = `The order of the folders is ${LAYERS.join(", ")}; import from an earlier one.`;
    return {
      files: [`**/page/${layer}/*.js`],
      rules: { "no-restricted-imports": ["error", { patterns: [{ regex, message }] }] },
    };
  }),
];
