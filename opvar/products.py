from opvar.inner_products import inner as inner
