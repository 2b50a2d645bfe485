"""The examples in the manual."""

import re

from hippa.utils.paths import CHECKOUT


def blocks(page, language):
    return re.findall(rf"```(?:{language})\n(.*?)```", (CHECKOUT / page).read_text(), re.DOTALL)
