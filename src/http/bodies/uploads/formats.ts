// The formats that an upload can be recognised as. Each is a list of media types: the one that is reported, then its
// other names and the wider formats that it is a case of. A rule in `uploads.types` may name any of them.

export type Format = readonly string[]

const types = (names: string): Format => names.split(' ')
const OFFICE = 'application/vnd.openxmlformats-officedocument'
const ZIP = 'application/zip application/x-zip-compressed'
const zipped = (names: string) => types(`${names} ${ZIP}`)
const OPEN_DOCUMENT = ['text', 'spreadsheet', 'presentation', 'graphics', 'formula']

/** Formats that share their first bytes with others, and are told apart by what is inside them. */
export const CONTAINED = {
  zip: types(ZIP),
  docx: zipped(`${OFFICE}.wordprocessingml.document`),
  xlsx: zipped(`${OFFICE}.spreadsheetml.sheet`),
  pptx: zipped(`${OFFICE}.presentationml.presentation`),
  docm: zipped('application/vnd.ms-word.document.macroenabled.12'),
  xlsm: zipped('application/vnd.ms-excel.sheet.macroenabled.12'),
  pptm: zipped('application/vnd.ms-powerpoint.presentation.macroenabled.12'),
  dotx: zipped(`${OFFICE}.wordprocessingml.template ${OFFICE}.wordprocessingml.document`),
  xltx: zipped(`${OFFICE}.spreadsheetml.template ${OFFICE}.spreadsheetml.sheet`),
  potx: zipped(`${OFFICE}.presentationml.template ${OFFICE}.presentationml.presentation`),
  ppsx: zipped(`${OFFICE}.presentationml.slideshow ${OFFICE}.presentationml.presentation`),
  xlsb: zipped('application/vnd.ms-excel.sheet.binary.macroenabled.12'),
  vsdx: zipped('application/vnd.ms-visio.drawing'),
  pages: zipped('application/vnd.apple.pages application/x-iwork-pages-sffpages'),
  numbers: zipped('application/vnd.apple.numbers application/x-iwork-numbers-sffnumbers'),
  key: zipped('application/vnd.apple.keynote application/x-iwork-keynote-sffkey'),
  apk: zipped('application/vnd.android.package-archive application/java-archive'),
  jar: zipped('application/java-archive'),
  kmz: zipped('application/vnd.google-earth.kmz'),
  ole: types('application/x-ole-storage application/x-cfb'),
  doc: types('application/msword'),
  xls: types('application/vnd.ms-excel application/x-msexcel'),
  ppt: types('application/vnd.ms-powerpoint'),
  msg: types('application/vnd.ms-outlook'),
  vsd: types('application/vnd.visio'),
  heic: types('image/heif image/heic image/heif-sequence image/heic-sequence'),
  avif: types('image/avif'),
  cr3: types('image/x-canon-cr3'),
  mp4: types('video/mp4 video/x-m4v application/mp4'),
  m4a: types('audio/mp4 audio/x-m4a audio/m4a video/mp4 application/mp4'),
  mov: types('video/quicktime'),
  '3gp': types('video/3gpp video/3gpp2 video/mp4'),
  '3ga': types('audio/3gpp audio/3gpp2 video/3gpp video/3gpp2 audio/mp4 video/mp4'),
  webm: types('video/webm video/x-matroska video/matroska'),
  weba: types('audio/webm audio/x-matroska audio/matroska video/webm video/x-matroska'),
  mkv: types('video/x-matroska video/matroska'),
  mka: types('audio/x-matroska audio/matroska video/x-matroska'),
} as const

/** ZIP files that state their type in a first entry called `mimetype`. */
export const SELF_NAMED: readonly Format[] = [
  ...OPEN_DOCUMENT.flatMap((kind) => [
    zipped(`application/vnd.oasis.opendocument.${kind}`),
    zipped(`application/vnd.oasis.opendocument.${kind}-template`),
  ]),
  zipped('application/epub+zip'),
]

/** Each pattern is a regular expression for the file's start, with one character for each byte. The first match counts. */
const signatures = (table: Record<string, string>): (readonly [RegExp, Format])[] =>
  Object.entries(table).map(([names, pattern]) => [new RegExp(`^(?:${pattern})`, 's'), types(names)])

export const PDF = types('application/pdf application/x-pdf')

export const SIGNATURES = signatures({
  // At an offset, and so before those that a file's own first bytes could match by chance.
  'application/x-tar': '.{257}ustar[\0 ]',
  'application/dicom': '.{128}DICM',

  'image/png image/apng image/x-png': '\x89PNG\r\n\x1a\n',
  'image/jpeg image/jpg image/pjpeg': '\xff\xd8\xff',
  'image/gif': 'GIF8[79]a',
  'image/webp': 'RIFF.{4}WEBP',
  'image/bmp image/x-ms-bmp image/x-bmp': 'BM.{12}[\x0c-\x7c]\0\0\0',
  // Most cameras' raw formats are TIFF inside.
  'image/tiff image/x-adobe-dng image/x-canon-cr2 image/x-nikon-nef image/x-sony-arw': 'II[*+]\0|MM\0[*+]',
  'image/x-icon image/vnd.microsoft.icon': '\0\0\x01\0[^\0]\0',
  'image/jxl': '\xff\n|\0\0\0\fJXL ',
  'image/jp2': '\0\0\0\fjP  ',
  'application/x-photoshop image/vnd.adobe.photoshop': '8BPS',

  'audio/x-wav audio/wav audio/wave audio/vnd.wave': 'R(IFF|F64).{4}WAVE',
  'audio/x-aiff audio/aiff': 'FORM.{4}AIF[FC]',
  'audio/flac audio/x-flac': 'fLaC',
  'audio/aac audio/x-aac audio/vnd.dlna.adts': '\xff[\xf0\xf1\xf8\xf9]|ADIF',
  'audio/mpeg audio/mp3 audio/x-mpeg': '\xff[\xe2-\xe5\xf2-\xf5\xfa-\xfd]|ID3',
  'audio/midi audio/x-midi audio/mid': 'MThd',
  'audio/amr audio/amr-wb': '#!AMR',
  'audio/x-caf': 'caff',
  'audio/ac3': '\vw',
  'audio/basic': '\\.snd',
  'video/ogg application/ogg': 'OggS.{24,512}(\x80theora|\x01video)',
  'audio/ogg audio/opus audio/vorbis audio/spx application/ogg': 'OggS.{24,512}(\x01vorbis|OpusHead|\x7fFLAC|Speex)',
  'application/ogg': 'OggS',
  // An ASF header, with or without the GUID of a video stream.
  'video/x-ms-wmv video/x-ms-asf': '0&\xb2u\x8ef\xcf\x11.*\xc0\xef\x19\xbcM\\[\xcf\x11',
  'audio/x-ms-wma video/x-ms-asf': '0&\xb2u\x8ef\xcf\x11',
  'video/x-msvideo video/avi video/msvideo video/vnd.avi': 'RIFF.{4}AVI ',
  'video/x-flv': 'FLV\x01',
  'video/mpeg': '\0\0\x01[\xb3\xba]',
  'video/mpeg video/mp2t': 'G.{187}G.{187}G|.{4}G.{191}G.{191}G',

  'application/gzip application/x-gzip': '\x1f\x8b',
  'application/x-bzip2': 'BZh',
  'application/x-xz': '\xfd7zXZ\0',
  'application/zstd': '\\(\xb5/\xfd',
  'application/x-7z-compressed': "7z\xbc\xaf'\x1c",
  'application/vnd.rar application/x-rar-compressed application/x-rar': 'Rar!\x1a\x07',

  'font/ttf': '\0\x01\0\0\0',
  'font/otf': 'OTTO',
  'font/woff application/font-woff': 'wOFF',
  'font/woff2': 'wOF2',
  'application/vnd.ms-fontobject': '.{34}LP',
  'application/postscript': '%!PS|\xc5\xd0\xd3\xc6',
  'application/rtf text/rtf': '\\{\\\\rtf',
  'application/x-mobipocket-ebook': '.{60}BOOKMOBI',
  'application/vnd.sqlite3 application/x-sqlite3': 'SQLite format 3\0',
  'application/vnd.apache.parquet': 'PAR1',
  'model/gltf-binary': 'glTF',
  'application/wasm': '\0asm',
  'application/x-shockwave-flash': '[CFZ]WS',
  'application/x-executable': '\x7fELF',
  'application/x-mach-binary application/x-executable': '\xfe\xed\xfa[\xce\xcf]|[\xce\xcf]\xfa\xed\xfe',
})

const XML = 'application/xml text/xml'
/** What may come before the root element. Each part can match in one way only, so that no text is slow to match. */
const PROLOG = '(<\\?[^>]*>\\s*|<!--([^-]|-(?!->))*-->\\s*|<!DOCTYPE[^>[]*(\\[[^\\]]*\\]\\s*)?>\\s*)*'

/** Text that says what it is. It is matched after its byte-order mark and any white space. */
export const TEXT_SIGNATURES = signatures({
  [`image/svg+xml ${XML}`]: `${PROLOG}<(\\w+:)?svg[\\s>/]`,
  'text/html application/xhtml+xml': `<![Dd][Oo][Cc][Tt][Yy][Pp][Ee] +(html|HTML)|${PROLOG}<(html|HTML|head|body|script)[\\s>]`,
  // But not a table whose headings are `<DATE>,<OPEN>`.
  [`${XML} text/html`]: '<(?![\\w ]+>[,;])[A-Za-z_?!]',
  'application/rtf text/rtf': '\\{\\\\rtf',
  'application/json text/json': '[[{]',
  'application/postscript': '%!PS',
  'text/calendar': 'BEGIN:VCALENDAR',
  'text/vcard text/x-vcard': 'BEGIN:VCARD',
  'text/vtt': 'WEBVTT',
})

/** Nothing in their content tells these from other text, so any text that is not markup passes for them. */
export const PLAIN_TEXTS = types(
  'text/csv application/csv text/x-csv text/comma-separated-values text/tab-separated-values text/markdown text/x-markdown application/yaml application/x-yaml text/yaml application/x-ndjson application/jsonl',
)

/** Whether a type from the table of extensions is text, so that a text file's name may claim it. */
export const isTextual = (type: string): boolean =>
  /^text\/|\+(json|xml)$|^application\/(json5?|xml|sql|toml|mbox|x-(sh|subrip|tex))$|^message\/rfc822$/.test(type)
