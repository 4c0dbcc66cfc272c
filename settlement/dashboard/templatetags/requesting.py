"""For the pages that ask for orders and transfers, and those that show them."""

from uuid import uuid4

from django import template
from django.utils.html import format_html

from settlement.dashboard.presenters.orders import lines_of

register = template.Library()
register.filter("lines", lines_of)


@register.simple_tag(takes_context=True)
def once(context: template.RequestContext) -> str:
    """The token that `request_once` spends. A form that is shown again keeps its own."""
    return format_html(
        '<input type="hidden" name="once" value="{}">',
        context.request.POST.get("once") or uuid4(),
    )
