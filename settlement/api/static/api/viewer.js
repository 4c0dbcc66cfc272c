"use strict";

SwaggerUIBundle({
  dom_id: "#viewer",
  spec: JSON.parse(document.getElementById("schema").textContent),
  validatorUrl: null, // the default is another host
  deepLinking: true,
});
