# The default groups of ICD-10 codes. Every other code falls in the study's `rest`.
circulatory: [I00-I99]
neoplasms: [C00-D48]
respiratory: [J00-J99]
digestive: [K00-K93]
nervous: [G00-G99]
# A table codes these deaths by external cause (chapter XX) or by injury (chapter XIX).
external: [V01-Y98, S00-T98]
