"""The usual column names in other languages. English words are left out: they may be data."""

import re
import unicodedata

_GROUP = "gruppe groupe grupo gruppo groep grupa grup grupp группа nhóm 分组 组别 グループ 그룹"
_NAMES = {
    "user": "benutzer nutzer kunde kunden utilisateur usuario cliente utilizador utente gebruiker "
    "klant użytkownik użytkownika klient kullanici müşteri användare pengguna пользователь "
    "пользователя клиент клиента користувач 用户 用戶 使用者 客户 会员 ユーザー ユーザ 顧客 会員 "
    "사용자 유저 고객 회원 مستخدم المستخدم",
    "item": "artikel produkt produktu produit artículo producto produto prodotto articolo película "
    "filme livre libro livro buch ürün produk товар товара продукт фильм 商品 物品 产品 產品 电影 "
    "電影 アイテム 作品 映画 상품 아이템 영화 منتج المنتج",
    "group": f"{_GROUP} kategorie kategorien warengruppe catégorie catégories categoría categorías "
    "género géneros genere kategoria gatunek kategori tür категория категорія жанр жанры 类别 類別 "
    "分类 分類 类型 類型 类目 品类 カテゴリ カテゴリー ジャンル 카테고리 장르 분류 فئة الفئة",
    "user_group": f"{_GROUP} segmento geschlecht sexe sexo género sesso genere geslacht płeć "
    "cinsiyet kön пол стать 性别 性別 성별 الجنس",
    "rating": "bewertung évaluation valoración calificación puntuación avaliação nota valutazione "
    "voto beoordeling ocena puan betyg оценка рейтинг 评分 評分 評価 평점 별점 التقييم",
    "time": "zeit zeitstempel datum horodatage fecha tijd czas tarih zaman tanggal время дата 时间 "
    "時間 时间戳 日期 日時 日付 タイムスタンプ 시간 날짜 일시 التاريخ",
}


def _key(name: str) -> str:
    """Return a name without case, punctuation or accents. Turkish's dotless i is an i."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name.upper().casefold()))


_KEYS = {role: set(map(_key, names.split())) for role, names in _NAMES.items()}
_BEFORE = re.compile("^(id(del|de|do|du)?|codigo|code|cod|код|ид)")
_ID_WORDS = ("id", "nr", "nummer", "编号", "編號", "番号", "コード", "번호", "아이디")
_AFTER = re.compile(f"({'|'.join(map(_key, _ID_WORDS))})$")


def is_translation(name: str, role: str) -> bool:
    """Return whether a column has a role's name in another language, perhaps with a word for id."""
    key = _key(name)
    return not _KEYS.get(role, set()).isdisjoint((key, _BEFORE.sub("", key), _AFTER.sub("", key)))
