"""Writing spreadsheets for the readers' tests."""

import openpyxl
import xlwt


def workbook(path, sheets):
    """Write the rows of each named sheet to a path or an open file."""
    if str(path).endswith(".xls"):
        book = xlwt.Workbook()
        for name, rows in sheets.items():
            sheet = book.add_sheet(name)
            for i, row in enumerate(rows):
                for j, cell in enumerate(row):
                    sheet.write(i, j, cell)
    else:
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
    book.save(path)
    return path
