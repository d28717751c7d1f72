"""What administrators call the fields of individual records. Patterns match `squeezed` headers."""

from ..figures.headings import NAMES
from ..files.layout import plain

_DATE = "(date|dt|datum)?(of)?({})(date|dt|datum|on)?"
_AGE = "(({0})?age(at|on)?({0})|({0})(age|alter))(a[ln]b|(nearest|last|next)(birthday)?)?"
_ENTRY = "entry|enter|entered|start|in|join|joined|joining|commencement|commence|inception|issue|issued|iss|"
_ENTRY += "commenced|started|retirement|policystart|coverstart|riskcommencement|"
_ENTRY += "retired|pensionstart|effective|entree|deentree|dentree|eintritts?|beginn|begin"
_EXIT = (
    "exit|exited|end|out|leave|leaving|left|termination|terminated|cessation|cease|ceased|sortie|desortie|"
)
_EXIT += "austritts?|ende|stop"
# Whole names; a column takes the first field that fits.
USUAL = {
    "birth_date": "dob|" + _DATE.format("birth|born|birthday|naissance|denaissance|geburts|geboorte"),
    "death_date": "dod|" + _DATE.format("death|died|deces|dedeces|sterbe|todes"),
    "transfer_date": _DATE.format("transfer|transferin|transferred|migration"),
    "report_date": _DATE.format("report|reported|notified|notification|deathreported|deathnotified"),
    "extract_date": _DATE.format("extract|extracted|extraction|asat|asof|valuation|snapshot"),
    "entry_date": _DATE.format(_ENTRY),
    "exit_date": _DATE.format(_EXIT),
    "entry_age": f"{_AGE.format(_ENTRY)}|{_ENTRY}|age(a[ln]b|(nearest|last|next)(birthday)?)?",
    "exit_age": f"{_AGE.format(_EXIT + '|death')}|{_EXIT}",
    "time_observed": "futime|followup(time)?|time(observed)?|survivaltime|duration",
    "sex": "|".join(NAMES["sex"]) + "|sexcode|gendercode",
    "status": r"\w*status(code|cd)?|(exit|leaving)(reason|type|code|mode)|reason|event|death|dead|died|deceased|"
    "cens(or|ored)?|statut|outcome",
    "national_id": "national(insurance)?(id|no|number)|ni(no|number)?|ssn|socialsecurity(no|number)|ahv(nr)?|bsn",
    "client_id": "(client|customer|person|life)(id|no|number|ref)",
    "id": "(policy|member|membership|record|contract|benefit|pension)?(id|no|number|ref|reference)|pol(icy)?|member",
    "surname": "surname|lastname|familyname|nom|nachname",
    "forename": "forenames?|firstnames?|givennames?|initials?|prenom|vorname",
    "postcode": "post(al)?code|zip(code)?|plz|codepostal",
    "amount": "(annual|yearly)?(pension|benefit|annuity)?(amount|pa)?|(sum)?(assured|insured)|"
    "face(amount|amt|value)?|(death|cover|coverage)(benefit|amount)|cover(age)?|versicherungssumme|montant|rente",
    "product": "product(type|code)?|(benefit|pension)type|plan(code|type)?",
    "cause": "cause(ofdeath)?|icd(10)?|chapter",
}
# Parts of names, tried on the columns that are left. The contents must agree, and the draft marks the guess.
_NUMBER = "(id|no|nr|num|number|nummer|numero|ref|reference)"
HINTS = {
    "birth_date": "birth|^dob$|^geb(urts?|oorte)?(dat|tag)|naiss|nacimiento|nascita|nascimento|"
    "narozeni|urodzenia|fodelse|fodsel|出生|生年月日",
    "report_date": "report|notif|meld",
    "death_date": "death|died|deces|sterbe|todes|overlijd|fallec|defunc|morte|decesso|obito|umrti|"
    "zgon|dodsda|死亡",
    "transfer_date": "transfer(red)?in|migrat",
    "exit_date": "exit|leav|term|ceas|cessat|end(date|dt|$)|lapse|surrender|cancel|decrement|^off|"
    "sortie|abgang|austritt|ende$|eind|baja|cessaz|终止",
    "entry_date": "entry|start|commenc|retire|issue|incept|join|effe[ct]|entree|beginn|ingang|alta|inicio|"
    "^ret(dt|date)|decorrenza|pocatek|rozpocz|生效",
    "entry_age": "^(iss|ent|incep|commenc)[a-z]*age|^age[a-z]{0,2}(iss|ent|incep|commenc)",
    "sex": "sex|gender|性别|性別",
    "status": "status|statut|reason|rsn$|grund|motif|motivo|causale|reden|estado|状态",
    "id": f"^(pol|mem|mbr|vers|contra|vertrag|cert|pensioner|participant|ee|emp|deelnemer|avtal)[a-z]*{_NUMBER}$|"
    f"^(n|{_NUMBER})o?(de)?(adher|pol|contrat)|^poliza$|^polizza$|^matricola$|^cislosmlouvy$|保单号",
    "amount": "amount|amt|pension|benefit|annuity|sumass|sumins|^face|^sa$|montant|rente|betrag|bedrag|importe|importo|"
    "belopp|kwota|duchod|金额",
}
_STATE = "(state|status|zustand|etat|statut)"
# The further fields of event histories, by their whole names.
OF_HISTORIES = {
    "from": f"{_STATE}?(from|old|previous|prior|before|von|alter|ancien){_STATE}?|origin",
    "to": f"{_STATE}?(to|new|next|after|nach|neuer|nouvel|nouveau){_STATE}?|destination|{_STATE}",
    "entry_age": _AGE.format(_ENTRY),
    "start": "t?(start|begin|from)(date|dt|age|time)?|(date|age|time)(start|from)",
    "at": f"(event|change|effective|transition|movement|{_STATE}|t?stop|end|to)?(date|dt|datum|age|alter|time)|"
    "(date|age|time)(of|at)?(event|change|end|to)|t?stop|end|years|months|days",
}
SMOKING = "smok|^smk|tobacco|nicotine|raucher|fumeur|fumador"
# Headers that hold a field's word, and yet mean something else.
NOT_THE_FIELD = {
    "status": f"{SMOKING}|marit|health|employ|underwrit|resid",
    "amount": "prem|band|type|reserve|surrender|fund",
    "exit_date": "matur|expir",
    "entry_date": "age$",
    "death_date": "benefit",
}
ANOTHER_PERSON = "spouse|partner|depend[ae]nt|beneficiary|conjoint|ehe(gatt|frau|mann)|secondlife"
_DIED = "deceased dead died death dec dth deces decede verstorben tod tot overleden fallecido"
_DIED += " fallecimiento defuncion decesso deceduto overlijden zgon umrti avliden"
DIED = frozenset(_DIED.split())


def speaks_of_death(code: str) -> bool:
    words = plain(code).split()
    return bool(DIED.intersection(words)) and words[0] not in ("no", "not", "non")
