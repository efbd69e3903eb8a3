name: lead
