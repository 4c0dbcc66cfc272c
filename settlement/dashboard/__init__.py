"""The operators' pages. A view parses, calls one use case and shapes the answer.

To add a page, add a module to pages/ and a template to templates/dashboard/. No shared file
changes:

    @page                                   # GET. `@action` is POST, and `@form_page` is both
    def orders(visit: Visit) -> HttpResponse:
        rows = paginate(visit.request, visit.account.orders.all(), "-id")
        return visit.render("dashboard/orders.html", orders=rows)

    urlpatterns = [path("a/<slug:slug>/orders/", orders, name="orders")]
    navigation = [Entry("Orders", "orders", icon="orders", order=45)]

visits.py       `Visit` (actor, account, render, redirect) and the decorators. `slug` in a route becomes
                `visit.account`, or a 404. A Refusal becomes a message that says that no money moved
navigation.py   `Entry`, for the sidebar. It is marked on every path that starts with its own
paging.py       `paginate`, by keyset; include parts/paging.html with `page=`
filters.py      `FilterForm`, for filters kept in the URL; include parts/filters.html with `form=`
standing.py     where a leg or an instruction stands, and what this person may do about it
editing.py      `Editor` and the fields that forms share
templatetags/   `{% load dashboard %}`: amount, moment, age, ident, badge, severity, icon, fields, |words, |sentence
static/         dashboard.css (tokens, then components), icons.svg, dashboard.js

A template extends dashboard/base.html and fills `title`, `crumbs`, `heading`, `lede`, `actions`,
`content` and, for static files of its own, `head`. parts/ also has `field`, `empty`, `timeline` and
`decide`. figures/KIND.html, where it exists, shows that kind of instruction to its approver.

Pages fetch themselves again every few seconds, and patch each element that has `data-live` and an
id. Give rows ids, so that they keep their place. A form or a confirmation, which must stay as it
was shown, empties the `live` block. Nothing may be inline: no style attribute, no script, no hx-on.
Every POST form is guarded against a second click.
"""
